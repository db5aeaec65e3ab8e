"""Numbers as decimal text, and the rows of a table as lines of JSON.

A float gets the fewest digits that read back to it, by Giulietti's Schubfach method. The writers
store whole words, so they may spoil up to `SLACK` bytes beyond the end that they give.
"""

import sys
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from streamhawkes._base import Ints
from streamhawkes._numeric.jit import jit, jit_inlined

Bytes: TypeAlias = NDArray[np.uint8]

FLOAT, WHOLE, TEXT = range(3)
"""What a column's cells hold: a float's bits, an integer, or the length of the next text."""

NULL = -(2**63)
"""The cell of an integer or a text that is missing."""

WIDEST, SLACK = 24, 40
"""The most bytes of a number, or of `null`."""

IS_SUPPORTED = sys.byteorder == "little"

_U = np.uint64
_LEAST_POWER = -292
_ZEROS, _NULL, _SMALL = (
    _U(int.from_bytes(own, "little")) for own in (b"0" * 8, b"null", b"0.000000")
)
_QUOTE, _BACKSLASH, _MINUS, _POINT, _ZERO, _E = b'"\\-.0e'


def _power(k: int) -> Any:
    """The first 128 bits of 10^k, rounded up, as two words."""
    above, below = 10 ** max(k, 0), 10 ** max(-k, 0)
    shift = 127 - (k * 1741647 >> 19)
    return divmod(-(-(above << max(shift, 0)) // (below << max(-shift, 0))), 2**64)


_POWERS = np.array([_power(k) for k in range(_LEAST_POWER, 325)], np.uint64)


@intrinsic  # type: ignore[untyped-decorator]
def _high(_: Any, a: Any, b: Any) -> Any:
    """The upper word of a product."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(own, wide) for own in args))
        return builder.trunc(builder.lshr(product, wide(64)), ir.IntType(64))

    return types.uint64(types.uint64, types.uint64), build


@intrinsic  # type: ignore[untyped-decorator]
def _leading_zeros(_: Any, word: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ctlz(args[0], ir.IntType(1)(0))

    return types.int64(types.uint64), build


def _word_at(builder: Any, address: Any) -> Any:
    return builder.inttoptr(address, ir.IntType(64).as_pointer())


@intrinsic  # type: ignore[untyped-decorator]
def _load(_: Any, address: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_word_at(builder, args[0]), align=1)

    return types.uint64(types.int64), build


@intrinsic  # type: ignore[untyped-decorator]
def _store(_: Any, address: Any, word: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[1], _word_at(builder, args[0]), align=1)
        return context.get_dummy_value()

    return types.void(types.int64, types.uint64), build


@jit_inlined
def _scaled(high: Any, low: Any, factor: Any) -> Any:
    """The upper word of a power times a factor, made odd if anything was cut off."""
    middle = high * factor + _high(low, factor)
    return (_high(high, factor) + _U(middle < high * factor)) | _U(middle > _U(1))


@jit_inlined
def _shortest(fraction: Any, exponent: Any) -> tuple[Any, int]:
    """Digits d, with zeros at their end, and k, such that d 10^k reads back to a normal float."""
    c, q = (fraction | _U(1 << 52)) << _U(2), exponent - 1075
    odd, uneven = fraction & _U(1), fraction == _U(0) and exponent > 1
    k = (q * 1262611 - 524031 * uneven) >> 22
    shift = _U(q + (-k * 1741647 >> 19) + 1)
    high, low = _POWERS[_U(-k - _LEAST_POWER), 0], _POWERS[_U(-k - _LEAST_POWER), 1]
    lower = _scaled(high, low, (c - _U(2) + _U(uneven)) << shift) + odd
    upper = _scaled(high, low, (c + _U(2)) << shift) - odd
    middle = _scaled(high, low, c << shift)
    own = middle >> _U(2)
    tens = own // _U(10) * _U(10)
    down, up = lower <= own << _U(2), (own + _U(1)) << _U(2) <= upper
    nearer_up = (middle & _U(3)) + (own & _U(1)) > _U(2)
    digits = own + _U(up if down != up else nearer_up)
    down, up = lower <= tens << _U(2), (tens + _U(10)) << _U(2) <= upper
    return tens + _U(10) * _U(up) if down != up else digits, k


@jit_inlined
def _eight(number: Any) -> Any:
    """The eight digits of a number, one a byte, the first in the lowest."""
    first = number // _U(10_000)
    fours = first | (number - first * _U(10_000)) << _U(32)
    first = (fours * _U(10_486) >> _U(20)) & _U(0x7F_0000_007F)
    twos = first | (fours - first * _U(100)) << _U(16)
    first = (twos * _U(103) >> _U(10)) & _U(0x000F_000F_000F_000F)
    return first | (twos - first * _U(10)) << _U(8)


@jit_inlined
def _put_whole(at: int, number: int) -> int:
    _store(at, _U(_MINUS))
    at, size = at + (number < 0), _U(abs(number))
    started, upper, top = False, size // _U(10**8), size // _U(10**16)
    for k in range(0 if top else 1 if upper else 2, 3):
        part = top if k == 0 else upper - top * _U(10**8) if k == 1 else size - upper * _U(10**8)
        digits, blank = _eight(part), 0
        if not started:
            lowest = digits & (~digits + _U(1))
            blank = (63 - _leading_zeros(lowest)) >> 3 if digits else 7
        _store(at, (digits | _ZEROS) >> _U(8 * blank))
        at, started = at + 8 - blank, True
    return at


@jit_inlined
def _put_float(at: Any, bits: Any) -> Any:
    """It gives 0 for a float that is subnormal, or 1e16 or more."""
    fraction, exponent = bits & _U(2**52 - 1), np.int64(bits >> _U(52) & _U(0x7FF))
    if exponent == 0x7FF:
        _store(at, _NULL)
        return at + 4
    _store(at, _U(_MINUS))
    at += np.int64(bits >> _U(63))
    if exponent == 0:
        _store(at, _SMALL)
        return 0 if fraction else at + 3
    digits, power = _shortest(fraction, exponent)
    short = digits < _U(10**16)
    digits, power = digits * _U(10) if short else digits, power + 16 - short
    first, upper = digits // _U(10**16), digits // _U(10**8)
    middle, last = _eight(upper - first * _U(10**8)), _eight(digits - upper * _U(10**8))
    count = 17 - (_leading_zeros(last) >> 3) if last else 9 - (_leading_zeros(middle) >> 3)
    is_small = -5 <= power < 0
    _store(at, _SMALL)
    at += 1 - power if is_small else 0
    _store(at, first | _U(_ZERO))
    _store(at + 1, middle | _ZEROS)
    _store(at + 9, last | _ZEROS)
    if is_small or power > 15:
        return at + count if is_small else 0
    point = at + 1 + max(power, 0)
    middle, last = _load(point), _load(point + 8)
    _store(point, _U(_POINT))
    _store(point + 1, middle)
    _store(point + 9, last)
    if power >= 0:
        return at + max(count, power + 2) + 1
    at += count + (count > 1)
    _store(at, _U(_E))
    return _put_whole(at + 1, power)


@jit_inlined
def _put_bytes(at: int, start: int, count: int) -> int:
    first, second, third = _load(start), _load(start + 8), _load(start + 16)
    _store(at, first)
    _store(at + 8, second)
    _store(at + 16, third)
    for k in range(24, count, 8):
        _store(at + k, _load(start + k))
    return at + count


@jit_inlined
def _address(array: Bytes) -> Any:
    return np.int64(array.ctypes.data)


@jit
def json_lines(
    cells: Ints, kinds: Ints, texts: Bytes, starts: Ints, names: Bytes, edges: Ints, out: Bytes
) -> int:
    """Write a line for each column of `cells`, and give the size; or -1 if it cannot.

    It cannot escape text, nor write the floats that `_put_float` leaves.

    Args:
        texts, starts: the bytes of all texts, and where each field's begin. `starts` is used up.
        names, edges: what stands before each field and after the last, and where those begin.
            Both arrays of bytes must end in `SLACK` bytes to spare.
    """
    first, words, fixed = _address(out), _address(texts), _address(names)
    for k in range(len(texts) - SLACK):
        if texts[k] < 32 or texts[k] == _QUOTE or texts[k] == _BACKSLASH:
            return -1
    at, known, known_at, known_size = first, 0, 0, 0
    for row in range(cells.shape[1]):
        for field in range(len(kinds)):
            edge = edges[_U(field)]
            at = _put_bytes(at, fixed + edge, edges[_U(field + 1)] - edge)
            cell, kind = cells[_U(field), _U(row)], kinds[_U(field)]
            if kind == FLOAT and cell == known and known_size:
                at = _put_bytes(at, known_at, known_size)
            elif kind == FLOAT:
                known, known_at, at = cell, at, _put_float(at, _U(cell))
                if at == 0:
                    return -1
                known_size = at - known_at
            elif cell == NULL:
                _store(at, _NULL)
                at += 4
            elif kind == WHOLE:
                at = _put_whole(at, cell)
            else:
                _store(at, _U(_QUOTE))
                at = _put_bytes(at + 1, words + starts[field], cell)
                _store(at, _U(_QUOTE))
                at, starts[field] = at + 1, starts[field] + cell
        at = _put_bytes(at, fixed + edges[-2], edges[-1] - edges[-2])
    return int(at - first)

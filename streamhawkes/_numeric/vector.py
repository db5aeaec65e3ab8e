"""`exp`, `log` and sums over a block of values, in forms that LLVM turns into vector code.

The C library's `exp` and `log` take one value at a time, and are most of a likelihood's cost.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from streamhawkes._base import Floats
from streamhawkes._numeric.jit import jit, jit_inlined, jit_reordered

BLOCK = 512
"""Events in a block. A block stays in cache, and the product of its mantissas cannot overflow."""

_LOG2_E = math.log2(math.e)
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_TO_SQRT_HALF = 0x3FF0000000000000 - 0x3FE6A09E667F3BCD
_ROUNDER = 1.5 * 2.0**52
_SERIES = tuple(1 / math.factorial(k) for k in range(19))


def _reinterpret(source: Any, target: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(target))

    return target(source), generate


to_bits = intrinsic(lambda context, value: _reinterpret(types.float64, types.int64))
_from_bits = intrinsic(lambda context, value: _reinterpret(types.int64, types.float64))


@intrinsic  # type: ignore[untyped-decorator]
def _prefetch_address(context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, flag, flag, flag])
        hint = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        # To be read, kept in every level of the cache, and data.
        builder.call(hint, [builder.inttoptr(args[0], pointer), flag(0), flag(3), flag(1)])

    return types.void(types.intp), generate


@jit_inlined
def prefetch(values: Any, index: int) -> None:
    """Ask for an entry to be brought into the cache. One outside the array does no harm."""
    _prefetch_address(np.intp(values.ctypes.data) + np.intp(index) * values.itemsize)


@jit_inlined
def decay(x: float) -> float:
    """exp(-x) for x above -700, to a rounding error; 0 below 1e-150, to keep products normal."""
    shifted = _ROUNDER - x * _LOG2_E
    k = shifted - _ROUNDER
    r = (-x - k * _LN2_HIGH) - k * _LN2_LOW
    # Estrin's scheme: Horner's is one long chain, in which each step waits for the last.
    c, r2 = _SERIES, r * r
    r4 = r2 * r2
    low = (c[1] + c[2] * r) + (c[3] + c[4] * r) * r2
    middle = (c[5] + c[6] * r) + (c[7] + c[8] * r) * r2
    high = (c[9] + c[10] * r) + (c[11] + c[12] * r) * r2
    series = 1.0 + r * (low + (middle + high * r4) * r4)
    power: float = _from_bits((to_bits(shifted) + 1023) << 52)
    return series * power if x < 345.0 else 0.0


@jit_inlined
def grow(x: float) -> float:
    """exp(x) for x up to 700; 0 below 1e-150."""
    return decay(-x)


@jit_inlined
def turn(angle: float) -> tuple[float, float]:
    """The cosine and the sine, to about 1e-13."""
    turns = angle * (0.5 / math.pi)
    x = (turns - ((turns + _ROUNDER) - _ROUNDER)) * math.pi
    c, s = _SERIES, -x * x
    s2 = s * s
    s4 = s2 * s2
    # These are of half the angle.
    odd = (c[1] + c[3] * s) + (c[5] + c[7] * s) * s2
    odd += ((c[9] + c[11] * s) + (c[13] + c[15] * s) * s2 + c[17] * s4) * s4
    even = (c[0] + c[2] * s) + (c[4] + c[6] * s) * s2
    even += ((c[8] + c[10] * s) + (c[12] + c[14] * s) * s2 + (c[16] + c[18] * s) * s4) * s4
    return 1.0 + 2.0 * s * odd * odd, 2.0 * x * odd * even


@jit_inlined
def log(x: float) -> float:
    """The logarithm of a positive, normal float, to a rounding error."""
    # x = 2^k m, with m between sqrt(1/2) and sqrt(2).
    bits = to_bits(x)
    biased = (bits + _TO_SQRT_HALF) >> 52 & 0x7FF
    m = _from_bits(bits - ((biased - 1023) << 52))
    k = _from_bits(biased | 0x4330000000000000) - (2.0**52 + 1023)
    f = (m - 1.0) / (m + 1.0)
    s = f * f
    s2 = s * s
    low = (1 / 3 + s * (1 / 5)) + (1 / 7 + s * (1 / 9)) * s2
    high = (1 / 11 + s * (1 / 13)) + ((1 / 15 + s * (1 / 17)) + s2 * (1 / 19)) * s2
    series = 1.0 + s * (low + high * (s2 * s2))
    result: float = k * _LN2_HIGH + (2.0 * f * series + k * _LN2_LOW)
    return result


@jit
def decay_all(rate: float, gaps: Floats, out: Floats) -> None:
    """out = exp(-rate gaps)."""
    for i in range(len(gaps)):
        out[i] = decay(rate * gaps[i])


@jit
def kept_and_lost(x: float) -> tuple[float, float]:
    """exp(-x) and 1 - exp(-x), each to full relative precision, for the price of one."""
    if x < 0.5:
        lost = -math.expm1(-x)
        return 1.0 - lost, lost
    kept = math.exp(-x)
    return kept, 1.0 - kept


@jit_reordered
def sum_of_logs(values: Floats) -> float:
    """The sum of the logarithms of at most a block of positive, normal floats, with one `log`."""
    mantissas = 1.0
    exponents = 0
    for i in range(len(values)):
        bits = to_bits(values[i])
        exponents += (bits >> 52) - 1023
        mantissas *= _from_bits((bits & 0xFFFFFFFFFFFFF) | 0x3FF0000000000000)
    return math.log(mantissas) + exponents * math.log(2.0)


@jit_reordered
def dot(x: Floats, y: Floats) -> float:
    """The inner product, without the cost of calling BLAS for a short vector."""
    total = 0.0
    for i in range(len(x)):
        total += x[i] * y[i]
    return total


@jit
def decay_between(rate: float, times: Floats, previous: float, out: Floats) -> None:
    """out = exp(-rate gaps) for the gaps before the times; `previous` stands before the first."""
    out[0] = decay(rate * (times[0] - previous))
    later, rest = times[1:], out[1:]
    for i in range(len(later)):
        rest[i] = decay(rate * (later[i] - times[i]))


@jit
def carry(kept: Floats, value: float) -> float:
    """Replace each factor e by the next value of B = e (1 + B), and return the last."""
    count = len(kept)
    # Four steps in one shorten the chain of operations that must wait for each other.
    for i in range(count // 4):
        a, b, c, d = kept[4 * i], kept[4 * i + 1], kept[4 * i + 2], kept[4 * i + 3]
        ab, cd = a * b, c * d
        half = ab * value + (ab + b)
        kept[4 * i], kept[4 * i + 1], kept[4 * i + 2] = a * value + a, half, c * half + c
        kept[4 * i + 3] = value = (ab * cd) * value + (cd * (ab + b) + (cd + d))
    for i in range(count - count % 4, count):
        kept[i] = value = kept[i] * (value + 1.0)
    return value


@jit_reordered
def add_up(values: Floats) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total


@jit
def largest(values: Floats) -> float:
    """The maximum of values that are not NaN."""
    # Floats order as their bits do once the negative ones are flipped, and integers vectorise.
    top = -0x7FFFFFFFFFFFFFFF
    for i in range(len(values)):
        bits = to_bits(values[i])
        top = max(top, bits ^ (bits >> 63 & 0x7FFFFFFFFFFFFFFF))
    result: float = _from_bits(top ^ (top >> 63 & 0x7FFFFFFFFFFFFFFF))
    return result

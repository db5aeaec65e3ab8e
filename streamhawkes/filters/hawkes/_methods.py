"""A method that is machine code from end to end, for a job that takes less than a Python call.

Its function has the form that CPython gives the methods of its own types: it takes the addresses of
the instance and of the arguments, holds the interpreter's lock, and returns a new reference. The
helpers here are what such a function needs of the interpreter.
"""

import ctypes
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, is_jitted

_WORD, _WORDS, _FLOATS = types.intp, types.CPointer(types.intp), types.CPointer(types.float64)
_HEAD = object.__basicsize__ // np.dtype(np.intp).itemsize
_FASTCALL_WITH_KEYWORDS = 0x80 | 0x02

from_float = types.ExternalFunction("PyFloat_FromDouble", _WORD(types.float64))
to_float = types.ExternalFunction("PyFloat_AsDouble", types.float64(_WORD))
release = types.ExternalFunction("Py_DecRef", types.void(_WORD))
call = types.ExternalFunction("PyObject_Vectorcall", _WORD(_WORD, _WORDS, _WORD, _WORD))


@intrinsic  # type: ignore[untyped-decorator]
def is_float(typing: Any, value: Any) -> Any:
    """Whether an object is a float, and not of a subclass."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wanted = context.get_python_api(builder).get_c_object("PyFloat_Type")
        found = _word(builder, args[0], _HEAD - 1)
        return builder.icmp_unsigned("==", found, builder.ptrtoint(wanted, found.type))

    return types.boolean(_WORD), generate


@intrinsic(prefer_literal=True)  # type: ignore[untyped-decorator]
def attribute(typing: Any, owner: Any, name: Any) -> Any:
    """A new reference to an attribute whose name is a constant; 0 with an exception set if none."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        api, word = context.get_python_api(builder), args[0].type
        kept = cgutils.add_global_variable(builder.module, word, f"name.{name.literal_value}")
        kept.linkage, kept.initializer = "internal", word(0)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(kept))):
            text = context.insert_const_string(builder.module, name.literal_value)
            kind = ir.FunctionType(word, [text.type])
            intern = cgutils.get_or_insert_function(
                builder.module, kind, "PyUnicode_InternFromString"
            )
            builder.store(builder.call(intern, [text]), kept)
        objects = (builder.inttoptr(own, api.pyobj) for own in (args[0], builder.load(kept)))
        return builder.ptrtoint(api.object_getattr(*objects), word)

    return _WORD(_WORD, name), generate


@intrinsic  # type: ignore[untyped-decorator]
def contents(typing: Any, array: Any) -> Any:
    """Where a contiguous NumPy vector of floats has them, and how many: for `numba.carray`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = builder.inttoptr(_word(builder, args[0], _HEAD), context.get_value_type(_FLOATS))
        size = _word(builder, _word(builder, args[0], _HEAD + 2), 0)
        return context.make_tuple(builder, signature.return_type, [data, size])

    return types.Tuple([_FLOATS, _WORD])(_WORD), generate


def _word(builder: Any, address: Any, index: int) -> Any:
    words = builder.inttoptr(address, address.type.as_pointer())
    return builder.load(builder.gep(words, [address.type(index)]))


class _Definition(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_char_p),
        ("function", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


class NativeMethod:
    """In a class's body, it stands for the method until that is first asked for, and compiled.

    Args:
        function: a `jit_brief` function of the instance, the arguments, how many are positional,
            and the tuple that names the rest, which is 0 if there are none.
        plain: the same method in Python. It lends its signature, and serves if numba is off.
    """

    def __init__(self, function: Any, plain: Callable[..., Any]) -> None:
        self._function, self._plain = function, plain

    def __set_name__(self, owner: type, name: str) -> None:
        self._owner, self._name = owner, name

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        method = self._compiled() if is_jitted(self._function) else self._plain
        setattr(self._owner, self._name, method)
        return method.__get__(instance, owner or type(instance))

    def _compiled(self) -> Any:
        code = self._function.get_compile_result(_WORD(_WORD, _WORDS, _WORD, _WORD))
        parameters = inspect.signature(self._plain).parameters.values()
        listed = ", ".join(str(own.replace(annotation=own.empty)) for own in parameters)
        doc = f"{self._name}(${listed})\n--\n\n{inspect.getdoc(self._plain)}".encode()
        address = types.CompileResultWAP(code).address
        definition = _Definition(self._name.encode(), address, _FASTCALL_WITH_KEYWORDS, doc)
        # The interpreter keeps only their addresses, so these must never be freed.
        _api("Py_IncRef", None, ctypes.py_object)((code, definition))
        new = _api("PyDescr_NewMethod", ctypes.py_object, ctypes.py_object, ctypes.c_void_p)
        return new(self._owner, ctypes.addressof(definition))


def _api(name: str, result: Any, *arguments: Any) -> Any:
    return ctypes.PYFUNCTYPE(result, *arguments)((name, ctypes.pythonapi))

"""Lets compiled code take a large named tuple of arrays by its address.

Numba passes a tuple field by field, and an array as seven words or more. For a state of two hundred
arrays, most of the compiling and much of the running would go into copying arguments. A `Pinned`
tuple is one word, and a kernel reads its fields from a table as it needs them.
"""

from collections.abc import Iterator
from typing import Any, Generic, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import types
from numba.core.types.containers import BaseNamedTuple
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)
from numba.np.arrayobj import populate_array

Record = TypeVar("Record", bound=tuple[Any, ...])
_WORD = ir.IntType(64)


def pinned(record: Record) -> Record:
    """To a kernel this is `record`, whose fields are floats, contiguous arrays and such records."""
    return record if numba.config.DISABLE_JIT else cast(Record, _Pinned(record))


class _Pinned(Generic[Record]):
    def __init__(self, record: Record) -> None:
        self.record = record  # which keeps the arrays where they are
        self._table = np.fromiter(_words(record), np.int64)
        self.address = self._table.ctypes.data

    def __reduce__(self) -> tuple[Any, ...]:
        return pinned, (self.record,)  # a copy's arrays are elsewhere


def _words(field: Any) -> Iterator[int]:
    if isinstance(field, tuple):
        for part in field:
            yield from _words(part)
    elif isinstance(field, np.ndarray):
        assert field.flags.c_contiguous
        yield from (field.ctypes.data, *field.shape)
    else:
        yield int(np.float64(field).view(np.int64))


def _width(kind: Any) -> int:
    if isinstance(kind, BaseNamedTuple):
        return sum(map(_width, kind))
    return 1 + kind.ndim if isinstance(kind, types.Array) else 1


class _PinnedType(types.Type):
    def __init__(self, record: Any) -> None:
        self.record, self.instance_class = record, record.instance_class
        super().__init__(f"pinned {record.instance_class.__name__}")

    @property
    def key(self) -> Any:
        return self.record


@register_model(_PinnedType)
class _Address(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _PinnedType) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@typeof_impl.register(_Pinned)  # type: ignore[untyped-decorator]
def _type_of(value: _Pinned[Any], context: Any) -> _PinnedType:
    return _PinnedType(numba.typeof(value.record))


@unbox(_PinnedType)  # type: ignore[untyped-decorator]
def _address_of(kind: _PinnedType, value: Any, context: Any) -> Any:
    number = context.pyapi.object_getattr_string(value, "address")
    address = context.pyapi.long_as_voidptr(number)
    context.pyapi.decref(number)
    return NativeValue(context.builder.bitcast(address, _WORD.as_pointer()))


@infer_getattr
class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = _PinnedType

    def generic_resolve(self, kind: _PinnedType, name: str) -> Any:
        if name not in kind.record.fields:
            return None
        field = kind.record[kind.record.fields.index(name)]
        if isinstance(field, BaseNamedTuple):
            return _PinnedType(field)
        return field if isinstance(field, types.Array) else types.float64


@lower_getattr_generic(_PinnedType)  # type: ignore[untyped-decorator]
def _read_field(context: Any, builder: Any, kind: _PinnedType, table: Any, name: str) -> Any:
    at = kind.record.fields.index(name)
    field, first = kind.record[at], sum(map(_width, kind.record.types[:at]))
    if isinstance(field, BaseNamedTuple):
        return builder.gep(table, [_WORD(first)])

    def read(word: int, as_type: Any) -> Any:
        place = builder.bitcast(builder.gep(table, [_WORD(first + word)]), as_type.as_pointer())
        value = builder.load(place)
        value.set_metadata("invariant.load", builder.module.add_metadata([]))  # so loops read once
        return value

    if not isinstance(field, types.Array):
        return read(0, ir.DoubleType())
    array, element = context.make_array(field)(context, builder), context.get_data_type(field.dtype)
    shape = [read(1 + axis, _WORD) for axis in range(field.ndim)]
    strides = [_WORD(context.get_abi_sizeof(element))]
    for size in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], size))
    populate_array(array, read(0, element.as_pointer()), shape, strides, strides[-1], meminfo=None)
    return array._getvalue()

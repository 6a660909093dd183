"""Hand a record of arrays to kernels as one pointer.

numba would unpack every array at each call, and pass all their fields on to inner functions. That
costs more than the work on a small table, and takes most of the time of compiling.
"""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, fields
from functools import cache
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    unbox,
)


@dataclass(frozen=True, eq=False)
class Record:
    """The base of frozen dataclasses of integers, contiguous arrays, other records and None.

    numba does not compile a branch that is under ``if argument is not None`` unless it is needed.
    """

    def __post_init__(self) -> None:
        words: list[int] = []
        layout: list[tuple[str, Any, int | None]] = []
        for name in (each.name for each in fields(self)):
            if isinstance(own := getattr(self, name), np.ndarray):
                assert own.flags.c_contiguous, name
                # numba's own layout of an array, which has no owner and no parent here.
                words += [0, 0, own.size, own.itemsize, own.ctypes.data, *own.shape, *own.strides]
                layout.append((name, own.dtype, own.ndim))
            elif isinstance(own, Record | None):
                words.append(getattr(own, "_address", 0))
                layout.append((name, numba.typeof(own), None))
            else:
                words.append(int(own))
                layout.append((name, types.int64, None))
        memory, kind = np.array(words, np.uint64), _pointer_type(tuple(layout))
        vars(self).update(_memory=memory, _address=memory.ctypes.data, _numba_type_=kind)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, each.name) for each in fields(self))


class _Pointer(types.Type):
    def __init__(self, members: dict[str, Any]) -> None:
        self.members = members
        super().__init__(name=f"Record_{hashlib.sha256(str(members).encode()).hexdigest()[:12]}")


@cache
def _pointer_type(layout: tuple[tuple[str, Any, int | None], ...]) -> _Pointer:
    return _Pointer(
        {
            name: kind if ndim is None else types.Array(numba.from_dtype(kind), ndim, "C")
            for name, kind, ndim in layout
        }
    )


@register_model(_Pointer)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Pointer) -> None:
        whole = manager.lookup(types.Tuple([*kind.members.values()])).get_value_type()
        super().__init__(manager, kind, whole.as_pointer())


@unbox(_Pointer)
def _unbox(kind: _Pointer, record: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(record, "_address")
    pointer = c.builder.bitcast(c.pyapi.long_as_voidptr(address), c.context.get_value_type(kind))
    c.pyapi.decref(address)
    return NativeValue(pointer)


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Pointer

    def generic_resolve(self, kind: _Pointer, name: str) -> Any:
        return kind.members.get(name)


@lower_getattr_generic(_Pointer)
def _load_field(context: Any, builder: Any, kind: _Pointer, pointer: Any, name: str) -> Any:
    return builder.load(cgutils.gep_inbounds(builder, pointer, 0, [*kind.members].index(name)))

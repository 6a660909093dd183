"""A cell function for cells of several families: it sorts them, and calls each family's own.

A cell's entry in the table is ``(form, center, unit, parameters...)``. Function number ``form``
evaluates it at ``center + unit * eta``, so no cell pays for the density of another family.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numba
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pymc_cmf.kernels.cell_function import CURVATURE, DENSITY, SIGNATURE, CellFunction
from pymc_cmf.kernels.simd import call
from pymc_cmf.kernels.vector_ir import INT64

HEAD = 3  # the entries before the parameters
_ROOM = 1536  # the cells of all forms that the stack holds


def _pointer_to(item: Any) -> Any:
    @intrinsic
    def pointer(typing_context: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.inttoptr(values[0], context.get_value_type(signature.return_type))

        return types.CPointer(item)(types.int64), generate

    return pointer


def _scratch_of(size: int) -> Any:
    @intrinsic
    def scratch(typing_context: Any) -> Any:
        """The address of ``size`` words on the caller's stack, so that threads share nothing."""

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.ptrtoint(cgutils.alloca_once(builder, INT64, size), INT64)

        return types.int64(), generate

    return scratch


def _dispatcher(addresses: tuple[int, ...]) -> Any:
    doubles, ints = _pointer_to(types.float64), _pointer_to(types.int32)
    forms = len(addresses)
    run = max(_ROOM // forms, 16)  # cells that are sorted at once; each form has room for them all
    scratch = _scratch_of(forms * run)

    @numba.cfunc(SIGNATURE, _nrt=False)
    def cells(kind: int, n: int, eta: int, y: int, m: int, theta: int, out: int, at: int) -> float:
        table, index, total = doubles(theta), ints(at), 0.0
        own_eta, own_y, own_at = scratch(), scratch(), scratch()
        ends, places = ints(scratch()), ints(scratch())
        for start in range(0, n, run):
            stop = min(start + run, n)
            for form in range(forms):
                ends[form] = form * run
            for cell in range(start, stop):
                entry = index[cell]
                form = int(table[entry])
                places[cell - start] = place = ends[form]
                ends[form] = place + 1
                doubles(own_eta)[place] = table[entry + 1] + table[entry + 2] * doubles(eta)[cell]
                doubles(own_y)[place], ints(own_at)[place] = doubles(y)[cell], entry + HEAD
            for form in range(forms):
                first, count = form * run, ends[form] - form * run
                if count:
                    x, value, entries = own_eta + 8 * first, own_y + 8 * first, own_at + 4 * first
                    total += call(addresses[form], kind, count, x, value, value, theta, x, entries)
            for cell in range(start, stop):
                unit = 1.0 if kind == DENSITY else table[index[cell] + 2]
                factor = unit * unit if kind == CURVATURE else unit
                doubles(out)[cell] = factor * doubles(own_eta)[places[cell - start]]
        return total

    return cells


class Dispatcher(CellFunction):
    """Joins indexed cell functions, which must outlive it."""

    def __init__(self, functions: Sequence[CellFunction]) -> None:
        self.indexed, self.vectorised = True, all(each.vectorised for each in functions)
        self._compiled = _dispatcher(tuple(each.address for each in functions))
        self.address = self._compiled.address

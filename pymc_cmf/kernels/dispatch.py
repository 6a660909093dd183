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
_RUN = 256  # cells that are sorted at once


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
    scratch = _scratch_of(max(_RUN, forms))

    @numba.cfunc(SIGNATURE, _nrt=False)
    def cells(kind: int, n: int, eta: int, y: int, m: int, theta: int, out: int, at: int) -> float:
        table, index, total = doubles(theta), ints(at), 0.0
        own_eta, own_y, own_at = scratch(), scratch(), scratch()
        # A linked list of the cells of each form.
        first, following = ints(scratch()), ints(scratch())
        for start in range(0, n, _RUN):
            for form in range(forms):
                first[form] = -1
            for cell in range(min(start + _RUN, n) - 1, start - 1, -1):
                form = int(table[index[cell]])
                following[cell - start], first[form] = first[form], cell
            for form in range(forms):
                cell, count = first[form], 0
                if cell < 0:
                    continue
                while cell >= 0:
                    entry = index[cell]
                    doubles(own_eta)[count] = (
                        table[entry + 1] + table[entry + 2] * doubles(eta)[cell]
                    )
                    doubles(own_y)[count], ints(own_at)[count] = doubles(y)[cell], entry + HEAD
                    cell, count = following[cell - start], count + 1
                function = addresses[form]
                total += call(function, kind, count, own_eta, own_y, own_y, theta, own_eta, own_at)
                cell = first[form]
                for place in range(count):
                    unit = 1.0 if kind == DENSITY else table[index[cell] + 2]
                    factor = unit * unit if kind == CURVATURE else unit
                    doubles(out)[cell] = factor * doubles(own_eta)[place]
                    cell = following[cell - start]
        return total

    return cells


class Dispatcher(CellFunction):
    """Joins indexed cell functions, which must outlive it."""

    def __init__(self, functions: Sequence[CellFunction]) -> None:
        self.indexed, self.vectorised = True, all(each.vectorised for each in functions)
        self._compiled = _dispatcher(tuple(each.address for each in functions))
        self.address = self._compiled.address

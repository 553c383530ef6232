"""Sums of lags for several paths at once, in vector registers.

numba vectorises only long loops, so this short one is written out for LLVM, which lowers it to
whatever registers the machine has.
"""

from typing import Any

import numpy as np

from darts_cnc._runtime.compiled import before_compiling

LANES = 8


def add_lags(
    sums: np.ndarray, coefs: np.ndarray, z: np.ndarray, columns: np.ndarray, at: tuple[int, int]
) -> None:
    """All arrays are flat and contiguous. ``at`` is the first coefficient, and column 0 of z."""
    sums += coefs[at[0] : at[0] + len(columns)] @ z.reshape(-1, LANES)[at[1] + columns]


@before_compiling
def _teach_numba() -> None:
    from llvmlite import ir
    from numba.core import cgutils, types
    from numba.extending import lower_builtin, type_callable

    type_callable(add_lags)(lambda context: lambda sums, coefs, z, columns, at: types.none)

    @lower_builtin(add_lags, *[types.Array] * 4, types.containers.UniTuple)
    def write(context: Any, code: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args[:4], values)
        sums, coefs, z, columns = (context.make_array(kind)(context, code, x) for kind, x in pairs)
        first, start = cgutils.unpack_tuple(code, values[4])
        vector = ir.VectorType(ir.DoubleType(), LANES)

        def lanes(array: Any, position: Any) -> Any:
            return code.bitcast(code.gep(array.data, [position]), vector.as_pointer())

        kept = lanes(sums, start.type(0))
        total = cgutils.alloca_once_value(code, code.load(kept, align=8))
        with cgutils.for_range(code, columns.nitems) as loop:
            coef = code.load(code.gep(coefs.data, [code.add(first, loop.index)]))
            column = code.add(start, code.load(code.gep(columns.data, [loop.index])))
            lagged = code.load(lanes(z, code.mul(column, start.type(LANES))), align=8)
            term = code.fmul(_repeated(code, coef, vector), lagged, flags=["contract"])
            code.store(code.fadd(code.load(total), term, flags=["contract"]), total)
        code.store(code.load(total), kept, align=8)
        return context.get_dummy_value()

    def _repeated(code: Any, value: Any, vector: Any) -> Any:
        first = code.insert_element(vector(None), value, ir.IntType(32)(0))
        return code.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

"""Sums of lags for several paths at once, in vector registers.

numba vectorises only long loops, so this short one is written out for LLVM, which lowers it to
whatever registers the machine has.
"""

from functools import reduce
from typing import Any

import numpy as np

from darts_cnc._numerics.compiling import before_compiling

LANES = 8
_PARTS = 4  # Each addition waits for the last, so several partial sums advance in turn.


def add_lags(
    sums: np.ndarray, coefs: np.ndarray, z: np.ndarray, columns: np.ndarray, at: tuple[int, int]
) -> None:
    """Run one lane or `LANES`, with the same digits. All arrays are flat and contiguous.

    ``at`` is the first coefficient, and column 0 of z.
    """
    sums += coefs[at[0] : at[0] + len(columns)] @ z.reshape(-1, len(sums))[at[1] + columns]


@before_compiling
def _teach_numba() -> None:
    from llvmlite import ir
    from numba.core import cgutils, types
    from numba.extending import lower_builtin, type_callable

    type_callable(add_lags)(lambda context: lambda sums, coefs, z, columns, at: types.none)

    @lower_builtin(add_lags, *[types.Array] * 4, types.containers.UniTuple)
    def write(context: Any, code: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args[:4], values)
        arrays = [context.make_array(kind)(context, code, x) for kind, x in pairs]
        at = cgutils.unpack_tuple(code, values[4])
        count = arrays[0].nitems
        with code.if_else(code.icmp_signed("==", count, count.type(1))) as branches:
            for branch, width in zip(branches, (1, LANES)):
                with branch:
                    write_loop(code, arrays, at, width)
        return context.get_dummy_value()

    def write_loop(code: Any, arrays: list, at: list, width: int) -> None:
        sums, coefs, z, columns = arrays
        first, start = at
        vector = ir.VectorType(ir.DoubleType(), width)
        fused = ["contract"]

        def lanes(array: Any, column: Any) -> Any:
            place = code.gep(array.data, [code.mul(column, start.type(width))])
            return code.bitcast(place, vector.as_pointer())

        def add(total: Any, lag: Any) -> None:
            coef = code.load(code.gep(coefs.data, [code.add(first, lag)]))
            coef = code.insert_element(vector(None), coef, ir.IntType(32)(0))
            coef = code.shuffle_vector(coef, coef, ir.VectorType(ir.IntType(32), width)(None))
            column = code.add(start, code.load(code.gep(columns.data, [lag])))
            term = code.fmul(coef, code.load(lanes(z, column), align=8), flags=fused)
            code.store(code.fadd(code.load(total), term, flags=fused), total)

        number = start.type
        count = columns.nitems
        parts = [cgutils.alloca_once_value(code, vector(None)) for _ in range(_PARTS)]
        grouped = code.sub(count, code.urem(count, number(_PARTS)))
        with cgutils.for_range_slice(code, number(0), grouped, number(_PARTS)) as (lag, _):
            for k, part in enumerate(parts):
                add(part, code.add(lag, number(k)))
        with cgutils.for_range_slice(code, grouped, count, number(1)) as (lag, _):
            add(parts[0], lag)
        kept = lanes(sums, number(0))
        total = reduce(code.fadd, map(code.load, parts))
        code.store(code.fadd(code.load(kept, align=8), total), kept, align=8)

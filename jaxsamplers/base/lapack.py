"""Keeping batched factorisations from hanging a CPU.

jaxlib 0.10 divides a large batch of matrices among XLA's threads, and blocks one of them until the parts are done. When
every thread waits so, none is left to do the work. Two Cholesky factors of 32 matrices of order 60 hang two cores.
Where that could happen, we hand over a batch in pieces too small to be divided.
"""

import math
from collections.abc import Callable
from typing import Any

import jax

from jaxsamplers.base import jaxprs

_DIVIDED = 200_000  # operations, from which jaxlib divides a batch
#: Bounds on the operations that it counts for a matrix, over its entries times its shorter side.
WORK = (
    dict.fromkeys(["cholesky", "lu", "triangular_solve"], 1)
    | dict.fromkeys(["geqp3", "geqrf", "hessenberg", "householder_product", "ormqr", "qr", "tridiagonal"], 4)
    | dict.fromkeys(["eig", "eigh", "schur", "svd"], 40)
)


def _piece(equation: Any) -> int | None:
    """The most matrices that may be handed over at once. None if the equation has no more than that."""
    if (name := equation.primitive.name) not in WORK:
        return None
    first = equation.invars[0].aval
    count = math.prod(first.shape[:-2])  # The batch's axes lead in every operand and result.
    entries = max(result.aval.size for result in equation.outvars) // max(count, 1)
    entries = entries if name == "triangular_solve" else max(entries, math.prod(first.shape[-2:]))
    work = WORK[name] * entries * min(first.shape[-2:]) * (4 if first.dtype.kind == "c" else 1)
    most = max((_DIVIDED - 1) // max(work, 1), 1)
    return most if count > most else None


def _in_pieces(equation: Any) -> Any:
    if (most := _piece(equation)) is None:
        return None
    batch = equation.invars[0].aval.shape[:-2]
    # A remainder would be a second call, and more to compile.
    size = max(size for size in range(1, most + 1) if not math.prod(batch) % size)

    def run(*operands: Any) -> list[Any]:
        pieces = [operand.reshape(-1, size, *operand.shape[len(batch) :]) for operand in operands]
        results = jax.lax.map(lambda piece: jaxprs.bind(equation, *piece), pieces)
        return [result.reshape(*batch, *result.shape[2:]) for result in results]

    return jaxprs.calling(equation, run)


def without_deadlock(function: Callable[[], Any], threads: int) -> Any:
    """Trace a function that is not to be differentiated, and that will run alone on so many threads."""
    program, output = jax.make_jaxpr(function, return_shape=True)()
    waits: list[bool] = []  # for each equation, whether it would block a thread
    jaxprs.rewritten(program, lambda equation: waits.append(_piece(equation) is not None), everywhere=True)
    if sum(waits) >= threads:
        program = jaxprs.rewritten(program, _in_pieces, everywhere=True)
    return jaxprs.as_function(program, output)()

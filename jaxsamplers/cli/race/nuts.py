"""One chain of NumPyro's NUTS, at its defaults, run until it has each ESS."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsamplers.base.errors import SamplingError
from jaxsamplers.base.trees import Layout
from jaxsamplers.cli.race.records import SHARES, Run
from jaxsamplers.results.extras import need
from jaxsamplers.targets.data import with_args

_WARM_UP = 1000
_BLOCK = 100  # iterations in one compiled call
_GROWTH = 1.1  # of the chain between looks at its ESS, which bounds how far it overshoots
_MOST_DRAWS_PER_ESS = 200
_MOST_NUMBERS = 2**25  # in the stored chain


def runs(key: jax.Array, problem: dict[str, Any], ess: float, clock: Callable[[], float]) -> Iterator[Run]:
    """Each run is a longer part of the same chain, and is charged the warm-up. Estimating the ESS is not timed."""
    need("numpyro", "numpyro", "NUTS")
    begun = clock()
    advance, state = _compiled(key, problem)
    compiling, begun, evaluations = clock() - begun, clock(), 0
    for _ in range(_WARM_UP // _BLOCK):
        state, (values, _, steps) = advance(state)
        evaluations += int(np.sum(np.asarray(steps)))
    seconds, blocks, divergences, least = clock() - begun, list[np.ndarray](), 0, 0.0
    most = max(min(math.ceil(_MOST_DRAWS_PER_ESS * ess / _BLOCK), _MOST_NUMBERS // values.size), 1)
    for share in SHARES:
        while least < share * ess and len(blocks) < most:
            begun = clock()
            for _ in range(min(int(_GROWTH * len(blocks)) + 1, most) - len(blocks)):
                state, kept = advance(state)
                values, diverged, steps = map(np.asarray, kept)
                blocks.append(values)
                divergences, evaluations = divergences + int(diverged.sum()), evaluations + int(steps.sum())
            seconds += clock() - begun
            answer, least = _moments(np.concatenate(blocks, dtype=np.float64))
        if not least:
            raise SamplingError(f"NUTS did not move, or gave no finite value, in {_BLOCK * len(blocks):,} draws")
        doubts = [f"{divergences:,} of {_BLOCK * len(blocks):,} transitions diverged."] * (divergences > 0)
        if least < share * ess:
            doubts.append(f"It stopped at its cap of {_BLOCK * most:,} draws, with an ESS of {least:,.0f}.")
        fields: dict[str, Any] = {"target_ess": share * ess, "evaluations": evaluations, "warnings": doubts} | answer
        yield Run(cold=False, seconds=seconds, **fields)
    yield Run(cold=True, seconds=compiling + seconds, **fields)


def _compiled(key: jax.Array, problem: dict[str, Any]) -> tuple[Callable[[Any], Any], Any]:
    """A program that makes a block of iterations, and the chain's first state."""
    from numpyro.infer import NUTS

    layout, fn = Layout.of(problem["initial_position"]), problem.get("fn", lambda position: position)
    start = layout.flatten(problem["initial_position"])
    if args := problem.get("args", ()):  # converted as for `estimate`, which takes a DataFrame too
        _, arrays = with_args(lambda data: jax.eval_shape(problem["logdensity"], layout.unflatten(start), *data), args)
        args = jax.tree.map(jnp.asarray, arrays)
    kernel = NUTS(potential_fn=lambda x: -problem["logdensity"](layout.unflatten(x), *args))

    def step(state: Any, _: None) -> tuple[Any, Any]:
        state = kernel.sample(state, (), {})
        value = fn(layout.unflatten(state.z))
        return state, (Layout.of(value).flatten(value), state.diverging, state.num_steps)

    state = jax.jit(lambda key, start: kernel.init(key, _WARM_UP, start, (), {}))(key, start)
    state = jax.tree.map(lambda leaf: np.asarray(leaf) if leaf.dtype != key.dtype else leaf, state)  # no weak types
    return jax.jit(lambda state: jax.lax.scan(step, state, length=_BLOCK)).lower(state).compile(), state


def _moments(chain: np.ndarray) -> tuple[dict[str, list[float]], float]:
    """The mean, sd and standard error of each column, and the least ESS of those that vary, or 0 if none does."""
    from numpyro.diagnostics import effective_sample_size

    with np.errstate(invalid="ignore"):  # fn may be infinite
        varies, mean, sd = np.ptp(chain, axis=0) > 0, chain.mean(axis=0), chain.std(axis=0)
    sizes = np.full(len(mean), np.inf)
    if (varies := varies & np.isfinite(sd)).any():
        found = effective_sample_size(chain[None, :, varies])
        # A short antithetic chain can give a negative estimate, or a huge one. This is Stan's bound.
        bound = len(chain) * math.log10(len(chain))
        sizes[varies] = np.where(found > 0, np.minimum(found, bound), bound)
    sd = np.where(varies, sd, 0.0)
    moments = {"mean": mean.tolist(), "sd": sd.tolist(), "stderr": (sd / np.sqrt(sizes)).tolist()}
    return moments, float(sizes.min()) if varies.any() else 0.0

"""The particle count and β, from pilots: Lee, Doucet and Łatuszyński (2014), sections 5.4, 5.6 and 6.1.

Everything here is a function of the key alone, and independent of the main run.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxsamplers.base import random
from jaxsamplers.base.errors import Doubt, SamplingError
from jaxsamplers.base.trees import PyTree
from jaxsamplers.perfect.bounds import LEAST_BETA, MARGIN
from jaxsamplers.perfect.paths import scouting
from jaxsamplers.perfect.paths.extension import Extended, ExtendedKernel, Marked
from jaxsamplers.perfect.paths.memory import Budget
from jaxsamplers.smc import sweep
from jaxsamplers.smc.model import Model

_WANTED = (0.3, 0.45)  # the chance of reaching the atom to aim for, by default and at most. Its limit is 1/2.
_FEWEST = 16
_SWEEPS = 200  # about what a draw takes
_FREE_WORK = 2**20  # particle steps that take less time than compiling does
_ROUND_WORK, _MOST_WORK = 2**19, 2**26  # in particle steps from each path


class Tuning(NamedTuple):
    size: int
    beta: float
    log_psi: np.ndarray
    stand_in: list[np.ndarray]  # the leaves of a typical path
    pilot_size: int
    least_chance: float | None  # of reaching the atom, over the paths tested
    warnings: tuple[str, ...]


def particles_for(forgetting_bound: float, horizon: int) -> int:
    """The least N for which the minorisation constant of equation 23 is 3/4."""
    return math.ceil(1 + (2 * forgetting_bound - 1) / math.expm1(-math.log(0.75) / horizon))


@jax.jit(static_argnums=(3, 4))
def _chances(key: Array, kernel: ExtendedKernel, paths: Marked, repeats: int, lanes: int) -> tuple[Array, Array]:
    count = len(paths.at_atom)

    def one(inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        return kernel.chance(inputs[0], jax.tree.map(lambda leaf: leaf[inputs[1] % count], paths))

    inputs = (random.split(key, repeats * count), lax.iota(np.int32, repeats * count))
    chances, undefined_at = lax.map(one, inputs, batch_size=lanes if lanes > 1 else None)
    return chances.reshape(repeats, count), undefined_at.max()


def _measure(
    rng: np.random.Generator, kernel: ExtendedKernel, references: PyTree, budget: Budget, wanted: float
) -> tuple[float, float, bool]:
    """The least chance of reaching the atom from these paths or itself, a lower limit for it, and if it is enough."""
    paths = kernel.marked(references)
    work = kernel.size * kernel.extended.horizon
    repeats = 1 << int(np.clip(_ROUND_WORK // work, 16, 4096)).bit_length() - 1
    lanes = min(budget.lanes(kernel.size, repeats * len(paths.at_atom), jax.default_backend()), repeats)
    seen = np.zeros((0, len(paths.at_atom)))
    for _ in range(int(np.clip(_MOST_WORK // (work * repeats), 4, 128))):
        chances, undefined_at = _chances(random.host_key(rng), kernel, paths, repeats, lanes)
        if undefined_at >= 0:
            sweep.refuse_undefined(int(undefined_at))
        seen = np.concatenate([seen, np.asarray(chances, np.float64)])
        mean, error = seen.mean(axis=0), 2 * seen.std(axis=0, ddof=1) / math.sqrt(len(seen))
        # More particles cannot lift the chance above the atom's own mass, which errors in ψ may have lowered.
        goal = wanted * min(1.0, 2 * mean[-1])
        least, lower, upper = mean.min(), (mean - error).min(), (mean + error + 3 / len(seen)).min()
        if lower > 0.8 * least > 0 or upper < max(goal, LEAST_BETA / MARGIN):
            break
    return float(least), float(lower), bool(least >= goal)


def tune(
    rng: np.random.Generator, model: Model, size: int | None, beta: float | None, budget: Budget, num_draws: int
) -> Tuning:
    """Estimate ψ, and choose whichever of the particle count and β is None."""
    # The pilots may cost about a quarter of what the main run will, and are never so small as to cost nothing.
    affordable = max(num_draws * _SWEEPS * (size or max(_FEWEST, 4 * model.horizon)) // 16, _FREE_WORK // model.horizon)
    first = max(scouting.FIRST_SIZE, size or 0, min(1 << affordable.bit_length() - 1, scouting.MOST_SIZE))
    survey = scouting.survey(rng, model, first, budget)
    warnings: tuple[str, ...] = ()
    if survey.doubt:
        if size is None or beta is None:
            raise SamplingError(survey.problem)
        warnings = (Doubt("missed-mass", survey.problem),)
    extended, least = Extended(model, survey.log_psi, survey.stand_in), None
    if size is None or beta is None:
        if size is None:
            most = min(budget.most_particles, 4 * survey.size)
            size = min(max(_FEWEST, 1 << math.ceil(math.log2(2 * survey.difficulty))), most)
            wanted = float(np.clip(1.5 * (beta or 0), *_WANTED))
        else:
            most, wanted = size, 0.0
        while True:  # the size grows to `most`
            least, lower, enough = _measure(
                rng, ExtendedKernel(extended, size), survey.references, budget, wanted * (size < most)
            )
            if enough:
                break
            size = min(size * (2 if least > wanted / 2 else 4), most)
        if beta is None:
            beta = _safe_beta(least, lower, size)
    return Tuning(size, beta, survey.log_psi, jax.tree.leaves(survey.stand_in), survey.size, least, warnings)


def _safe_beta(least: float, lower: float, size: int) -> float:
    if MARGIN * lower < LEAST_BETA:
        raise SamplingError(
            f"With {size:,} particles, conditional SMC reaches the atom from some paths too seldom to measure or to "
            f"afford (the pilot's estimate is {least:.1g}). Raise num_particles, or leave it out and allow a larger "
            "memory_budget."
        )
    return float(f"{MARGIN * lower:.2g}")

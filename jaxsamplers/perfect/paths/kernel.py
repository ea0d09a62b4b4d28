"""The kernel behind `perfect_sample`, for any sampler: Lee, Doucet and Łatuszyński (2014), sections 5.5 and 5.6."""

from typing import Any

import numpy as np
from jax import Array

from jaxsamplers.base import checks, random
from jaxsamplers.base.conventions import conventions
from jaxsamplers.base.errors import Doubt
from jaxsamplers.base.trees import PyTree, as_float, pytree_dataclass, static
from jaxsamplers.perfect.atoms import AtomicKernel, Traits
from jaxsamplers.perfect.paths import scouting
from jaxsamplers.perfect.paths.extension import Extended, ExtendedKernel, Marked
from jaxsamplers.perfect.paths.memory import Budget
from jaxsamplers.smc.model import FeynmanKac, particle_count, prepare


@pytree_dataclass
class SurveyedKernel(ExtendedKernel):
    """With what the pilot filters found."""

    references: PyTree  # paths that are likely to keep a sweep from the atom, on a leading axis
    log_constant: Any  # the atom's mass is the product of ψ, beside the model's evidence (equation 25 at b = 1/2)
    doubts: tuple[str, ...] = static()

    @property
    def traits(self) -> Traits:
        return super().traits._replace(log_constant=self.log_constant, doubts=self.doubts)

    def suspects(self) -> Marked:
        return self.marked(self.references)


@conventions()
def extended_conditional_smc(
    key: Array, model: FeynmanKac, *, num_particles: int, log_psi: Any = None, memory_budget: float = 2**30
) -> AtomicKernel:
    """Iterated conditional SMC on a model with an added atom, for `tours`, `imputation` or `multigamma`.

    A position is a whole path, and an evaluation is one sweep. Its tours give the model's evidence.

    Args:
        key: a JAX random key, for the pilot filters that find ψ and the paths at which to test β.
        model: the law on paths.
        num_particles: in each sweep.
        log_psi: log ψ[t], the atom's log-potential at each time. Every value is valid. By default, the pilot's
            estimate of each time's share of the log-evidence, which gives the atom about half the mass.
        memory_budget: the bytes that one sweep or one pilot filter may take.

    Raises:
        SamplingError: if a potential is NaN, or every particle of the pilot dies.
    """
    if checks.is_traced((key, getattr(model, "args", ()), log_psi)) or checks.is_staging():
        raise TypeError("extended_conditional_smc runs pilot filters from the host, so call it outside jit and vmap")
    rng, prepared, size = random.generator(checks.key(key)), prepare(model), particle_count(num_particles)
    if log_psi is not None:
        log_psi = as_float(log_psi)
        if log_psi.shape != (model.horizon,) or not np.isfinite(log_psi).all():
            raise ValueError(f"log_psi must hold one finite number for each of the {model.horizon:,} times")
    budget = Budget(prepared, checks.positive("memory_budget", memory_budget))
    budget.check(size, None)
    survey = scouting.survey(rng, prepared, max(scouting.FIRST_SIZE, size), budget)
    log_psi = as_float(survey.log_psi) if log_psi is None else log_psi
    doubts = (Doubt("missed-mass", survey.problem),) if survey.doubt else ()
    extended = Extended(prepared, log_psi, survey.stand_in)
    return SurveyedKernel(extended, size, survey.references, as_float(log_psi.sum(dtype=np.float64)), doubts)

"""Independent tours from an atom: Lee, Doucet and Łatuszyński (2014), section 6.5."""

from jax import Array

from jaxsamplers.base.errors import Doubt
from jaxsamplers.base.trees import PyTree, pytree_dataclass
from jaxsamplers.engine.sampler import Harvest, Info, Sampler, Verdict
from jaxsamplers.kernels import invariance
from jaxsamplers.perfect.atoms import AtomicKernel, as_atomic
from jaxsamplers.perfect.regeneration import OnAtomicKernel
from jaxsamplers.results import tails
from jaxsamplers.results.estimate import Guarantee
from jaxsamplers.results.sums import Sums


@pytree_dataclass
class Tours(OnAtomicKernel):
    kernel: AtomicKernel

    cap_advice = "Make the atom easier to reach, by raising log_constant or widening the re-entry law"
    tail_advice = "Run more tours, or shorten them by raising log_constant or widening the re-entry law."

    def init(self, key: Array) -> PyTree:
        return self.kernel.atom()

    def step(self, key: Array, state: PyTree) -> tuple[PyTree, Info]:
        move = self.kernel.step(key, state)
        counted = ~(move.at_atom & self.kernel.traits.artificial) & move.complete
        done = move.at_atom & move.complete
        info = Info(move.state, counted, done, move.evaluations, None, move.counters, move.maxima, drifts=move.drifts)
        return move.state, info

    def check(self, sums: Sums) -> None:
        self.kernel.check(sums)

    def conclude(self, harvest: Harvest) -> Verdict:
        sums, traits = harvest.sums, self.kernel.traits
        length = sums.weight / sums.replicates + traits.artificial
        broken = invariance.doubts(sums.counters)
        warnings = (*traits.doubts, *broken)
        if sums.weight_ess < tails.FEW_REPLICATES <= sums.replicates:
            warnings += (
                Doubt(
                    "heavy-tail",
                    f"The {sums.replicates:,} tours are worth only {sums.weight_ess:.0f} of equal length, so the error "
                    "bars cannot be trusted. Run more, or choose an atom that the chain both leaves and reaches often.",
                ),
            )
        # By Kac's theorem, a tour has Z / b states on average besides the atom.
        evidence, error = (None, None) if traits.log_constant is None else sums.log_evidence(traits.log_constant)
        diagnostics = {"mean_tour_length": length, "atom_probability": 1 / length}
        guarantee: Guarantee = "approximate" if broken else "regenerative"
        return Verdict("atomic-tours", guarantee, evidence, error, warnings=warnings, diagnostics=diagnostics)


def tours(kernel: AtomicKernel) -> Sampler:
    """MCMC in parallel, with no burn-in and no bound to know. A replicate is one tour from the atom back to it.

    With a kernel from `artificial_atom`, `particle_marginal` or `extended_conditional_smc`, the result includes the
    evidence.
    """
    return Tours(as_atomic(kernel))

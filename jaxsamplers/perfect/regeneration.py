"""Perfect draws from a kernel that reaches its atom with chance p(x) >= β from every state x.

Lee, Doucet and Łatuszyński (2014), algorithms 4 and 5, with the diagnostic of section 6.1. Every step runs the
kernel once from the current state. The phase says what that transition is for: a move of the chain, a flip of
the p(x)-coin for a factory, or a flip for the diagnostic.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import betaincinv

from jaxsamplers.base import checks, random
from jaxsamplers.base.errors import Doubt, SamplingError
from jaxsamplers.base.trees import PyTree, as_float, pytree_dataclass, select
from jaxsamplers.engine.sampler import Harvest, Info, Sampler, Verdict
from jaxsamplers.perfect import bounds, search
from jaxsamplers.perfect.atoms import AtomicKernel, as_atomic
from jaxsamplers.perfect.coins import walk
from jaxsamplers.perfect.coins.walk import Walk
from jaxsamplers.results.estimate import Guarantee
from jaxsamplers.results.sums import Sums
from jaxsamplers.smc import keys

MOVE, FLIP, STOP = np.int32(0), np.int32(1), np.int32(2)
_DIAGNOSTIC_FLIPS = 100  # times 1 / β. A state with p = 2β fails with a chance below 1e-13.
_MOST_FAILURES = 3  # in one draw, after which its diagnostic rests: each failure costs the whole cap
_LOST = 1000  # times 1 / β: transitions in a row that miss the atom


class Diagnostic(NamedTuple):
    running: Array
    heads: Array
    flips: Array
    failures: Array


class Chain(NamedTuple):
    current: PyTree
    at_atom: Array
    phase: Array
    walk: Walk
    diagnostic: Diagnostic
    misses: Array


class State(NamedTuple):
    chain: Chain
    midway: Any  # these two hold a transition of several phases, and are None if there are none such
    pending: PyTree


class Turn(NamedTuple):
    """What an algorithm makes of one transition."""

    phase: Array
    moves: Array  # the chain goes to the state just drawn
    returns: Array  # it goes to the atom
    discarded: Any  # perfect draws thrown away for being an artificial atom, or their expected number


class OnAtomicKernel(Sampler):
    """What every sampler takes from its kernel."""

    kernel: AtomicKernel

    @property
    def stride(self) -> int:  # type: ignore[override]
        return 1 if self.kernel.traits.heavy else 4

    @property
    def lane_axis(self) -> int:  # type: ignore[override]
        return 0 if self.kernel.traits.heavy else -1

    @property
    def footprint(self) -> int:
        return self.kernel.traits.footprint

    def position(self, point: PyTree) -> PyTree:
        return self.kernel.position(point)


@pytree_dataclass
class _Perfect(OnAtomicKernel):
    kernel: AtomicKernel
    beta: Any
    epsilon: Any
    diagnostic_cap: Any  # 0 turns the diagnostic off
    pilot: search.Pilot | None = None  # what β was estimated from

    method: ClassVar[str]
    cap_advice = "Check that the chain both reaches the atom and leaves it"
    tail_advice = "Take more draws."

    @abc.abstractmethod
    def _arrive(self, at_atom: Array, uniform: Array) -> Array:
        """The phase on arriving at a state."""

    @abc.abstractmethod
    def _turn(self, chain: Chain, hit: Array, heads: Array, tails: Array, uniform: Array) -> Turn:
        """`hit`: the transition reached the atom. `heads` or `tails`: it ended a (1 - p) / (1 - ε)-flip so."""

    def init(self, key: Array) -> State:
        atom, yes, zero = self.kernel.atom(), jnp.bool_(True), jnp.int32(0)
        diagnostic = Diagnostic(jnp.asarray(self.diagnostic_cap > 0), zero, zero, zero)
        phase = self._arrive(yes, random.uniform(key))
        chain = Chain(atom, yes, phase, walk.residual(self.beta, self.epsilon), diagnostic, zero)
        return State(chain, ~yes, atom) if self.kernel.traits.phased else State(chain, None, None)

    def step(self, key: Array, state: State) -> tuple[State, Info]:
        chain, phased = state.chain, self.kernel.traits.phased
        kernel_key, uniform = keys.fork(key, 3)
        start = select(state.midway, state.pending, chain.current) if phased else chain.current
        move = self.kernel.step(kernel_key, start)
        checking = chain.diagnostic.running & move.complete
        working = ~chain.diagnostic.running & (chain.phase != STOP) & move.complete

        walked, ended, value = walk.flip(chain.walk, ~move.at_atom, uniform)
        flipping = chain.phase == FLIP
        turn = self._turn(chain, move.at_atom, flipping & value, flipping & ended & ~value, uniform[2])
        # Without the barrier XLA works these out again for each element of a long state.
        turn, working = lax.optimization_barrier((turn, working))
        arrives = turn.moves | turn.returns
        wanted = (self.diagnostic_cap > 0) & (chain.diagnostic.failures < _MOST_FAILURES)
        advanced = Chain(
            select(turn.returns, self.kernel.atom(), select(turn.moves, move.state, chain.current)),
            jnp.where(arrives, turn.returns, chain.at_atom),
            jnp.where(arrives, self._arrive(turn.returns, uniform[2]), turn.phase),
            select(flipping & ~ended, walked, walk.residual(self.beta, self.epsilon)),
            Diagnostic(arrives & wanted, jnp.int32(0), jnp.int32(0), chain.diagnostic.failures),
            jnp.where(move.at_atom, 0, chain.misses + 1),
        )
        diagnostic, failed = self._diagnose(chain.diagnostic, move.at_atom)
        chain = select(working, advanced, chain._replace(diagnostic=select(checking, diagnostic, chain.diagnostic)))

        done = (chain.phase == STOP) & ~chain.diagnostic.running
        counters = {
            "transitions": working,
            "flips": working & flipping,
            "coins": working & flipping & ended,
            "discarded": jnp.where(working, turn.discarded, 0),
            "diagnostic_flips": checking,
            "diagnostics": checking & ~diagnostic.running,
            "failures": checking & failed,
        }
        maxima = {"misses": chain.misses, "least_heads": jnp.where(checking & failed, -diagnostic.heads, -jnp.inf)}
        evaluations = jnp.where(state.chain.diagnostic.running | (state.chain.phase != STOP), move.evaluations, 0)
        info = Info(
            chain.current, done, done, evaluations, None, {**counters, **move.counters}, {**maxima, **move.maxima}
        )
        return State(chain, ~move.complete, move.state) if phased else State(chain, None, None), info

    def _diagnose(self, diagnostic: Diagnostic, hit: Array) -> tuple[Diagnostic, Array]:
        """Flip until the share of heads is above β. Reaching the cap first is a failure."""
        heads, flips = diagnostic.heads + hit, diagnostic.flips + 1
        passed = heads > self.beta * flips
        failed = ~passed & (flips >= self.diagnostic_cap)
        return Diagnostic(~passed & ~failed, heads, flips, diagnostic.failures + failed), failed

    @property
    def max_steps(self) -> int:
        return bounds.step_cap(1 / min(self.epsilon, self.beta - self.epsilon))

    def check(self, sums: Sums) -> None:
        self.kernel.check(sums)
        if sums.maxima["misses"] > _LOST / float(self.beta):
            raise SamplingError(
                f"The kernel missed its atom {sums.maxima['misses']:,.0f} times in a row, so beta = "
                f"{float(self.beta):.3g} is far above its chance of getting there. Lower beta, or "
                f"{self.kernel.traits.remedy}."
            )

    def conclude(self, harvest: Harvest) -> Verdict:
        counters, draws = {name: float(n) for name, n in harvest.sums.counters.items()}, harvest.sums.replicates
        diagnostics: dict[str, Any] = {
            # The shortest decimals, so that 0.1 in float32 reads back as 0.1.
            "beta": float(str(self.beta)),
            "epsilon": float(str(self.epsilon)),
            "transitions_per_draw": (counters["transitions"] + counters["diagnostic_flips"]) / draws,
            "diagnostic_transitions_per_draw": counters["diagnostic_flips"] / draws,
            "flips_per_coin": counters["flips"] / max(counters["coins"], 1),
            "diagnosed_states": int(counters["diagnostics"]),
            "diagnostic_failures": int(counters["failures"]),
            "beta_source": "given" if self.pilot is None else "estimated",
        }
        notes, doubts = self._provenance(), self.kernel.traits.doubts
        if self.pilot is not None:
            diagnostics["pilot_atom_probability"] = float(self.pilot.least_chance)
            diagnostics["pilot_transitions"] = int(self.pilot.transitions)
        if not counters["failures"]:
            guarantee: Guarantee = "approximate" if doubts else "exact"
            return Verdict(self.method, guarantee, warnings=doubts, notes=notes, diagnostics=diagnostics)
        heads, flips = -harvest.sums.maxima["least_heads"], np.ceil(float(self.diagnostic_cap))
        # Proposition 12, at the Clopper-Pearson 95% lower limit for the worst state that was seen.
        least = float(betaincinv(heads, flips - heads + 1, 0.05)) if heads else 0.0
        # Proposition 12 takes the factory to be exact, which it is only where the chance is at least beta. Elsewhere
        # its coin is the one for some chance up to beta, so the bound is taken against that.
        bound = max(0.0, 1 - least / float(self.beta))
        diagnostics |= {"least_atom_probability": least, "total_variation_bound": bound}
        warning = Doubt(
            "broken-assumption",
            f"The diagnostic failed at {counters['failures']:,.0f} of {counters['diagnostics']:,.0f} states, so the "
            f"draws may not be exact: beta = {float(self.beta):.3g} is not safely below the chance of reaching the "
            f"atom, which at the worst state may be {least:.2g} ({heads:.0f} of {flips:,.0f} tries). "
            f"{self._distance(bound, draws / (draws + counters['discarded']))} "
            f"Lower beta, or {self.kernel.traits.remedy}.",
        )
        return Verdict(self.method, "approximate", warnings=(*doubts, warning), notes=notes, diagnostics=diagnostics)

    def _provenance(self) -> tuple[str, ...]:
        if self.pilot is None:
            return ()
        return (
            f"The draws are exact if every state reaches the atom with chance beta = {float(self.beta):.3g} or more, "
            f"which was estimated: the least that a pilot found was {float(self.pilot.least_chance):.2g}. A state "
            "that it did not visit could be worse.",
        )

    def _distance(self, bound: float, kept: float) -> str:
        text = f"If no state is worse, the error in total variation is at most about {bound:.2g}"
        if self.kernel.traits.artificial:
            return f"{text} with the atom counted, and {min(1.0, bound / kept):.2g} for the draws."
        return f"{text}."


@pytree_dataclass
class Imputation(_Perfect):
    """Run the chain. A step from x to the atom is a regeneration with chance ε / p(x), and then x is the draw."""

    method = "perfect-imputation"

    def _arrive(self, at_atom: Array, uniform: Array) -> Array:
        return jnp.asarray(MOVE)

    def _turn(self, chain: Chain, hit: Array, heads: Array, tails: Array, uniform: Array) -> Turn:
        moving = chain.phase == MOVE
        # Algorithm 6: the ε-coin has a turn at the start of the race, and after each heads.
        regenerates = ((moving & hit) | heads) & (uniform < self.epsilon)
        discarded = regenerates & chain.at_atom & self.kernel.traits.artificial
        return Turn(jnp.where(regenerates, STOP, FLIP), moving & ~hit, tails | discarded, discarded)


@pytree_dataclass
class Multigamma(_Perfect):
    """Take a geometric number of steps of the residual kernel (equation 12), deciding at each whether to stop."""

    method = "perfect-multigamma"

    def _arrive(self, at_atom: Array, uniform: Array) -> Array:
        # To stop at an artificial atom would be to start again from it, which is to go on.
        return jnp.where((uniform < self.epsilon) & ~(at_atom & self.kernel.traits.artificial), STOP, FLIP)

    def _turn(self, chain: Chain, hit: Array, heads: Array, tails: Array, uniform: Array) -> Turn:
        discarded = ((heads | tails) & chain.at_atom) * self.epsilon / (1 - self.epsilon)
        moves = (chain.phase == MOVE) & ~hit
        return Turn(jnp.where(heads, MOVE, chain.phase), moves, tails, discarded * self.kernel.traits.artificial)


ALGORITHMS: dict[str, type[_Perfect]] = {"imputation": Imputation, "multigamma": Multigamma}


def check_diagnostic(diagnostic: Any, cap: Any) -> None:
    if diagnostic not in (True, False):
        raise TypeError(f"diagnostic must be True or False, not {diagnostic!r}")
    if cap is not None:
        checks.count("diagnostic_cap", cap, 1, 2**24)


def build(
    algorithm: str, kernel: Any, beta: Any, epsilon: Any, diagnostic: bool, cap: int | None, pilot_key: Any = None
) -> Sampler:
    kernel, pilot = as_atomic(kernel), None
    check_diagnostic(diagnostic, cap)
    if (beta is None) == (pilot_key is None):
        raise TypeError("give beta, or a pilot_key with which to estimate it, and not both")
    if beta is None:
        if epsilon is not None:
            raise ValueError("epsilon must be less than beta, so give beta with it, or leave both to the pilot")
        beta, found = search.estimate_beta(pilot_key, kernel)
        pilot = jax.tree.map(as_float, found)
    beta, epsilon = bounds.beta_and_epsilon(beta, epsilon)
    flips = (_DIAGNOSTIC_FLIPS / beta if cap is None else cap) * diagnostic
    return ALGORITHMS[algorithm](kernel, as_float(beta), as_float(epsilon), as_float(flips), pilot)


def imputation(
    kernel: AtomicKernel,
    *,
    beta: float | None = None,
    epsilon: float | None = None,
    diagnostic: bool = True,
    diagnostic_cap: int | None = None,
    pilot_key: Array | None = None,
) -> Sampler:
    """Perfect draws from a kernel's invariant law, by imputing regenerations (algorithm 4). A replicate is a draw.

    Args:
        kernel: from `atomic_kernel`, `artificial_atom`, `extended_conditional_smc` or `k_step`.
        beta: β, a lower bound on the chance of reaching the atom in one transition, from any state.
        epsilon: ε < β, by default β / 2. With that and β <= 1/2, a draw costs at most 12 / ε transitions on
            average, before the diagnostic and before draws of an artificial atom are thrown away.
        diagnostic: whether to test β at each state visited. Where the chance can equal β, it will fail.
        diagnostic_cap: the flips after which it fails at a state, by default 100 / β. A draw with three
            failures is tested no further.
        pilot_key: a JAX random key, in place of `beta`. A pilot then searches for the state least likely to reach
            the atom (section 6.1), and β is half a lower confidence limit for its chance.

    Raises:
        SamplingError: if the pilot finds states from which the atom is all but out of reach.
    """
    return build("imputation", kernel, beta, epsilon, diagnostic, diagnostic_cap, pilot_key)


def multigamma(
    kernel: AtomicKernel,
    *,
    beta: float | None = None,
    epsilon: float | None = None,
    diagnostic: bool = True,
    diagnostic_cap: int | None = None,
    pilot_key: Array | None = None,
) -> Sampler:
    """Perfect draws by the multigamma coupler (algorithm 5). Its arguments and its cost are those of `imputation`."""
    return build("multigamma", kernel, beta, epsilon, diagnostic, diagnostic_cap, pilot_key)

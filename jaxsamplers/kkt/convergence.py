"""Whether a run of Markov Kick-Kac chains can be believed.

Thousands of chains make the error bar small, and do nothing for a bias that they share. R-hat sees chains that
disagree. A comparison of each chain's two halves sees chains that agree but are all still moving.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import stdtrit

from jaxsamplers.base.errors import Doubt
from jaxsamplers.base.trees import float_dtype
from jaxsamplers.results.sums import Sums

MAX_R_HAT = 1.01
_FEW_MOVES = 10  # of the anchor, in one chain
_FALSE_ALARMS = 1e-4  # for each watched quantity
_WATCHED = ("the log-density", "the distance from the first Z", "the share of teleports", "the place of teleports")


class Trend(NamedTuple):
    """Sums of the watched quantities over each half of a chain. They are kept apart so that both round alike."""

    early: Array
    late: Array

    @classmethod
    def empty(cls) -> "Trend":
        zero = jnp.zeros(len(_WATCHED), float_dtype())
        return cls(zero, zero)

    def add(
        self, counted: Array, index: Array, length: Array, *, logdensity: Array, distance: Array, teleported: Array
    ) -> "Trend":
        """Add state number `index` of `length`, if it is `counted`."""
        values = jnp.stack(
            [logdensity, distance, teleported.astype(distance.dtype), jnp.where(teleported, distance, 0)]
        )
        half = length // 2
        return Trend(
            self.early + jnp.where(counted & (index < half), values, 0),
            self.late + jnp.where(counted & (index >= length - half), values, 0),
        )

    def records(self) -> dict[str, Array]:
        return {name: self.late[index] - self.early[index] for index, name in enumerate(_WATCHED)}


def r_hat(sums: Sums) -> np.ndarray:
    """Gelman and Rubin's (1992) ratio for each quantity, from chains of one length. NaN for a constant."""
    chains, length = sums.replicates, sums.weight / sums.replicates
    with np.errstate(divide="ignore", invalid="ignore"):
        spread = sums.residual / length**2  # the squared deviations of the chains' means
        within = np.maximum(sums.variance - spread / chains, 0) * length / (length - 1)
        ratio = np.sqrt((length - 1) / length + spread / (chains - 1) / within)
    return np.where((sums.variance > 0) & (chains > 1), ratio, np.nan)


def _drifting(records: Mapping[str, np.ndarray]) -> list[str]:
    """The watched quantities whose mean differs between the halves, by a paired t test over the chains."""
    return [
        name
        for name, change in records.items()
        if len(change) > 1
        and abs(change.mean()) * np.sqrt(len(change))
        > -stdtrit(len(change) - 1, _FALSE_ALARMS / 2) * change.std(ddof=1)
    ]


def _about_teleports(sums: Sums) -> str | None:
    teleports, moves = sums.counters["teleports"], sums.counters["anchor_moves"] / sums.replicates
    if not teleports:
        return Doubt(
            "region",
            "The region was never hit after the burn-in, so this is the base kernel alone, and it may have missed "
            "modes. Widen the region: kkt.pick_level finds a level for a given share of teleports.",
        )
    if teleports == sums.weight:
        return Doubt(
            "region",
            "The region was never left: every step was a teleport, so any mass outside it is missed. "
            "Shrink the region, or tune the base kernel so that it can leave.",
        )
    if moves < _FEW_MOVES:
        return Doubt(
            "slow-chains",
            f"Z moved only {moves:.2g} times a chain, in {teleports / sums.replicates:,.1f} teleports, so the answer "
            "may depend on the first Z. Widen the region, shorten the teleportation kernel's step, or run longer.",
        )
    return None


def warnings(sums: Sums, records: Mapping[str, np.ndarray], must_move: bool) -> tuple[str, ...]:
    """Every reason that the chains give to doubt the answer. `must_move` says whether the base kernel is meant to."""
    found, counters = [_about_teleports(sums)], sums.counters
    if counters.get("unrestricted_moves", 0) > 0.9 * counters.get("telling_moves", 0):
        found.append(
            Doubt(
                "broken-assumption",
                "The teleportation kernel's own logdensity follows the target, not alpha times the target. If it "
                "samples the target itself, the answer is wrong: wrap it in kkt.restrict.",
            )
        )
    if must_move and not counters["accepted"]:
        found.append(
            Doubt(
                "slow-chains",
                "The base kernel never moved after the burn-in. Shorten its step, or start nearer the mass.",
            )
        )
    if (worst := np.fmax.reduce(r_hat(sums))) > MAX_R_HAT:
        found.append(
            Doubt(
                "burn-in",
                f"The largest R-hat is {worst:.3f}, above {MAX_R_HAT}: the chains are too short to have forgotten "
                "their starts, and may share a bias that the error bar leaves out. Raise burn_in and num_steps.",
            )
        )
    if drifting := _drifting(records):
        found.append(
            Doubt(
                "burn-in",
                f"The chains are still drifting: their two halves differ in {drifting[0]}. They share a bias "
                "that the error bar leaves out. Raise burn_in.",
            )
        )
    return tuple(message for message in found if message)

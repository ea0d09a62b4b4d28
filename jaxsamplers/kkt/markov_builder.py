"""`markov`: checking the kernels and starting points of Kick-Kac chains."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsamplers.base import checks
from jaxsamplers.base.trees import Layout, PyTree, float_dtype
from jaxsamplers.engine import verification
from jaxsamplers.engine.sampler import Sampler
from jaxsamplers.kernels import foreign, invariance
from jaxsamplers.kernels.kernel import Kernel
from jaxsamplers.kkt.chains import Chains, PhasedChains
from jaxsamplers.kkt.foreign_chains import ForeignChains
from jaxsamplers.kkt.regions import ALPHA_ADVICE, Site, as_region, survey_rows
from jaxsamplers.kkt.restriction import with_target
from jaxsamplers.targets.target import as_position, make_target

_MAX_FLOAT32_STEPS = 2**24  # a chain counts its states in the working precision


def markov(
    logdensity: Callable[..., Any],
    kernel: Any,
    teleport: Any,
    region: Any,
    initial_position: PyTree,
    *,
    num_steps: int,
    burn_in: int,
    anchors: PyTree = None,
    starts: PyTree = None,
    args: tuple[Any, ...] = (),
) -> Sampler:
    """Kick-Kac teleportation with a Markov teleportation kernel. A replicate is one chain.

    Args:
        logdensity: `logdensity(position, *args)`, the unnormalised target p.
        kernel: the base kernel P: one from `jaxsamplers.kernels`, or a BlackJAX sampler that keeps p invariant.
        teleport: the teleportation kernel Q. One of ours is restricted to the region for you. Any other must keep
            α p invariant, as the result of `restrict` does.
        region: from `level_set` or `envelope`, or a function alpha(position) to a boolean or to [0, 1].
        initial_position: the first Y. It also gives positions their shape.
        num_steps: the states that each chain averages.
        burn_in: the states that each chain discards before those.
        anchors: the first Z, which must lie in the region, or several on a leading axis. By default, the first Ys.
        starts: more first Ys, on a leading axis. Each chain picks its first Y and its first Z at random, and R-hat
            says most when they are spread out.
        args: data for `logdensity`.
    """
    sampler = assemble(
        logdensity, kernel, teleport, region, initial_position, num_steps, burn_in, anchors, starts, args
    )
    if not checks.is_traced(sampler.anchors):
        _check_sites(sampler.anchors, "a first Z (anchors)")
        outside = np.asarray(sampler.anchors.log_alpha) == -np.inf
        if outside.any():
            raise ValueError(
                f"the first Z is outside the region{_which(outside)}: pass anchors at which alpha is positive, such "
                "as those that kkt.pick_level returns"
            )
    return sampler


def assemble(
    logdensity: Callable[..., Any],
    kernel: Any,
    teleport: Any,
    region: Any,
    initial_position: PyTree,
    num_steps: int,
    burn_in: int,
    anchors: PyTree,
    starts: PyTree,
    args: tuple[Any, ...],
) -> Chains:
    """`markov`, without asking that the anchors lie in the region."""
    longest = _MAX_FLOAT32_STEPS if float_dtype() == np.float32 else checks.MAX_COUNT
    num_steps, burn_in = checks.count("num_steps", num_steps, 2, longest), checks.count("burn_in", burn_in, 0)
    checks.count("burn_in + num_steps", burn_in + num_steps)
    discrete = foreign.moves_discretely(initial_position, kernel, teleport)
    position = initial_position if discrete else as_position(initial_position)
    target = make_target(logdensity, position, args, discrete=discrete)
    region = as_region(region, position)
    ours = [each for each in (kernel, teleport) if isinstance(each, Kernel)]
    for each in ours:
        each.check_dimension(target.dimension)

    first = _rows(target.layout, position, "initial_position")
    if starts is not None:
        first = _joined([first, _rows(target.layout, starts, "starts")], axis=0)
    held = first[:0] if anchors is None else _rows(target.layout, anchors, "anchors")
    gradient = any(each.uses_gradient is not False for each in ours)
    sites = survey_rows(target, region, _joined([first, held], axis=0), gradient)
    sites = sites if checks.is_traced(sites) else jax.device_get(sites)
    start_sites = jax.tree.map(lambda leaf: leaf[: len(first)], sites)
    anchor_sites = start_sites if anchors is None else jax.tree.map(lambda leaf: leaf[len(first) :], sites)
    if not checks.is_traced(sites):
        _check_sites(start_sites, "initial_position" if starts is None else "initial_position or starts")

    shared = target, region, start_sites, anchor_sites, np.int32(burn_in), np.int32(num_steps)
    if len(ours) == 2:
        sampler = PhasedChains(*shared, kernel, teleport)
        if not checks.is_traced(ours):
            checks.count("burn_in + num_steps, times the leapfrog steps of both kernels,", sampler.max_steps)
        return sampler
    if not isinstance(teleport, Kernel):
        teleport = foreign.as_foreign(teleport, position, "teleport")
    base = foreign.as_foreign(with_target(kernel, logdensity, args), position)
    if not isinstance(kernel, Kernel) and not (discrete or checks.is_traced(sites)):
        invariance.check_density(base, target, np.vstack([sites.point, verification.around(target, first[0])]))
    return ForeignChains(*shared, base, teleport)


def _joined(arrays: list[Any], axis: int) -> Any:
    return (jnp if checks.is_traced(arrays) else np).concatenate(arrays, axis=axis)


def _rows(layout: Layout, positions: PyTree, name: str) -> Any:
    """Flatten one position, or several on a leading axis, to the rows of a matrix."""
    try:
        leaves = [as_position(_as_array(leaf), name) for leaf in layout.treedef.flatten_up_to(positions)]
    except ValueError as error:
        raise ValueError(f"{name} must hold positions with the structure of initial_position: {error}") from None
    leading = leaves[0].shape[: leaves[0].ndim - len(layout.shapes[0])]
    shapes = [leaf.shape for leaf in leaves]
    if len(leading) > 1 or shapes != [leading + shape for shape in layout.shapes]:
        raise ValueError(
            f"{name} must be shaped like initial_position, {list(layout.shapes)}, or have one more leading axis, "
            f"not {shapes}"
        )
    return _joined([leaf.reshape(*(leading or (1,)), -1) for leaf in leaves], axis=1)


def _as_array(leaf: Any) -> Any:
    return jnp.asarray(leaf) if checks.is_traced(leaf) else np.asarray(leaf)


def _check_sites(sites: Site, name: str) -> None:
    unsupported = sites.evaluation.logdensity == -np.inf
    if unsupported.any():
        raise ValueError(f"logdensity is not finite at {name}{_which(unsupported)}: start where the target has mass")
    if sites.invalid.any():
        raise ValueError(f"alpha is outside [0, 1] or NaN at {name}{_which(sites.invalid)}. {ALPHA_ADVICE}")


def _which(faulty: Any) -> str:
    return f", in {faulty.sum()} of {len(faulty)} rows from row {faulty.argmax()}" if len(faulty) > 1 else ""

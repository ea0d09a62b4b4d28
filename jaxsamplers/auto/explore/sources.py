"""Places where mass may be missing. None needs to be right: the cover decides."""

import itertools
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import special

from jaxsamplers.adaptation.settings import SETTINGS
from jaxsamplers.auto.explore import cover
from jaxsamplers.auto.explore.ensemble import CHAINS, Ensemble
from jaxsamplers.auto.explore.walks import Mode
from jaxsamplers.base.tracing import Model
from jaxsamplers.base.trees import Layout
from jaxsamplers.maps.coordinates import leaves, representatives, small
from jaxsamplers.targets.target import Target


def has_prior(target: Target) -> bool:
    """Whether the climbs start from one."""
    model = target.function.function
    return isinstance(model, Model) and model.prior is not None and not target.function.may_fail


def prior(ensemble: Ensemble, mode: Mode, start: np.ndarray, count: int) -> np.ndarray:
    """Draws of the model's prior. Where there is none, a scatter about the start and the mode, at every scale.

    A target that may fail is taken no further than where other samplers start their chains.
    """
    rng, target = ensemble.rng, ensemble.target
    if target.function.may_fail:
        return np.asarray(start + rng.uniform(-2, 2, (count, len(start))))
    centre, spread = _middle(mode)
    offsets = rng.standard_normal((count, len(start))) * 100 ** rng.random((count, 1))
    scatter = np.where(np.arange(count)[:, None] % 2, centre + 2 * spread * offsets, start + offsets / 4)
    if not has_prior(target):
        return scatter
    leaves = target.layout.treedef.flatten_up_to(cast(Any, target.function.function).prior(rng, count))
    draws = np.hstack([np.reshape(leaf, (count, -1)) for leaf in leaves])
    return np.where(np.isfinite(draws), draws, scatter)


def _middle(mode: Mode) -> tuple[np.ndarray, np.ndarray]:
    draws = mode.walk.positions[-8:]
    return np.median(draws, axis=(0, 1)), draws.std(axis=(0, 1))


def _symmetries(centre: np.ndarray, start: np.ndarray, layout: Layout, rng: np.random.Generator) -> np.ndarray:
    settings = SETTINGS.searching
    axes, edges = (
        rng.permutation(len(centre))[: settings.axes],
        np.cumsum([0] + [np.prod(s, dtype=int) for s in layout.shapes]),
    )
    index = np.arange(len(centre))
    flips = [index == axis for axis in axes] + [
        (a <= index) & (index < b) for a, b in itertools.pairwise(edges[: settings.axes + 1])
    ]
    images = [-centre, 2 * start - centre, centre[::-1], *(np.where(flip, -centre, centre) for flip in flips)]
    parts = layout.treedef.flatten_up_to(layout.unflatten(index))
    sizes = sorted({size for shape in layout.shapes for size in shape if 1 < size <= settings.axes})
    swaps = [(size, first, second) for size in sizes for second in range(size) for first in range(second)]
    for size, first, second in swaps[: settings.axes]:
        order = np.arange(size)
        order[[first, second]] = second, first
        moved = [part[np.ix_(*(order if n == size else np.arange(n) for n in part.shape))] for part in parts]
        images.append(centre[np.concatenate([np.ravel(part) for part in moved])])
    return np.array(images)


def images(ensemble: Ensemble, mode: Mode, start: np.ndarray, known: cover.Cover) -> np.ndarray:
    """The highest of the uncovered places where a symmetry would put the mode: changes of sign, and swapped labels."""
    found = _symmetries(_middle(mode)[0], start, ensemble.target.layout, ensemble.rng)
    logdensities = ensemble.probe(found)[0]
    order = np.argsort(-logdensities)
    return np.asarray(found[order[known.uncovered(found, logdensities)[order]][: CHAINS // 2]])


def rises(ensemble: Ensemble, mode: Mode, start: np.ndarray, count: int) -> np.ndarray:
    """Where the density turns upwards on a line out of the mode: up to `count` axes, from every leaf, and three more.

    In many dimensions a random point is seldom in a narrow basin, while modes often differ in one coordinate, or in
    all alike.
    """
    (centre, spread), size = _middle(mode), len(start)
    if ensemble.target.function.may_fail:
        return np.zeros((0, size))
    axes = representatives(leaves(ensemble.target.layout), ensemble.rng)[: min(count, SETTINGS.searching.axes)]
    lines = np.vstack([axes[:, None] == np.arange(size), np.ones(size), centre, centre - start])
    lengths = np.linalg.norm(lines / spread, axis=1)
    lines = lines[lengths > 0] / lengths[lengths > 0, None]
    lines = np.vstack([lines, -lines])
    points = centre + np.geomspace(4, 1000, 14)[:, None, None] * lines
    slopes = np.sum(ensemble.probe(points.reshape(-1, size))[1].reshape(points.shape) * lines, axis=-1)
    turns = np.diff((slopes > 0).astype(int), axis=0, prepend=0) > 0
    return ensemble.rng.permutation(points[turns])[: CHAINS // 4]


class Weighed(NamedTuple):
    """Rows of an importance sample, whose weights add up to the mass about them."""

    positions: np.ndarray
    logdensities: np.ndarray
    log_weights: np.ndarray

    def part(self, rows: np.ndarray) -> "Weighed":
        return Weighed(*(array[rows] for array in self))


def pilot(ensemble: Ensemble, part: cover.Part, known: cover.Cover, count: int) -> tuple[np.ndarray, Weighed]:
    """The map's draws at many widths. Narrow ones find a spike in it, and wide ones a slab or a shoulder.

    Give the heaviest twice. As candidates they weigh their density times the volume that their gradient implies, since
    a far tail has a high ratio and no mass. As an importance sample, they weigh what the map leaves uncovered.
    """
    settings = SETTINGS.searching
    rng, size = ensemble.rng, ensemble.target.dimension
    widest = settings.careful_width if ensemble.target.function.may_fail else settings.widths[1]
    # Down a neck only the conditioners are far out, and in many dimensions no draw that is wide in all gets there.
    leading = part.mode.transport.conditional.conditioners or small(ensemble.target.layout)
    tilted = np.ones((settings.parts // 3 if len(leading) else 0, size))
    tilted[:, leading] = np.geomspace(min(2, widest), widest, len(tilted))[:, None]
    scales = np.vstack(
        [np.outer(np.geomspace(settings.widths[0], widest, settings.parts - len(tilted)), np.ones(size)), tilted]
    )
    parts = np.arange(count) % settings.parts
    points, widths = scales[parts] * rng.standard_normal((count, size)), scales.max(axis=1)[parts]
    ensemble.use(part.mode.transport)
    names = "positions", "logdensities", "log_ratios", "log_pullbacks", "forces"
    positions, logdensities, ratios, log_pullbacks, forces = ensemble.visit(points, *names)
    weights = log_pullbacks - size * np.log(np.linalg.norm(forces - points, axis=1) + 1e-30)
    high, chosen = np.isfinite(weights) & (ratios > part.ceiling), []
    for side in (widths < 1, widths >= 1):
        rows = np.flatnonzero(high & side)[np.argsort(-weights[high & side])[: 2 * CHAINS]]
        chosen += list(rows[known.uncovered(positions[rows], logdensities[rows])][: CHAINS // 4])

    terms = -np.log(scales).sum(axis=1) - points[high] ** 2 @ (1 / (2 * scales**2)).T
    proposal = special.logsumexp(terms, axis=1) - np.log(settings.parts)
    sample = Weighed(positions[high], logdensities[high], log_pullbacks[high] - proposal - np.log(count))
    return np.asarray(positions[chosen]), sample.part(np.argsort(-sample.log_weights)[: 8 * CHAINS])

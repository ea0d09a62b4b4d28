"""Looking for other modes: climb from hints, and keep the summits that a valley parts from every known mode."""

import itertools

import numpy as np

from jaxsamplers.auto.explore.ensemble import CHAINS, Ensemble, batches, put
from jaxsamplers.auto.explore.settle import wander, widened
from jaxsamplers.auto.explore.walks import Mode, Walk
from jaxsamplers.auto.fit import whole
from jaxsamplers.base.trees import Layout
from jaxsamplers.maps.transport import Transport
from jaxsamplers.restore.jumps.tape import Turn

NEGLIGIBLE = 20.0  # a mode with this much less log mass than another is left out
_CLIMBS = 24  # transitions
_TRIALS = 3  # rounds in which the chains from a summit may find their way to a known mode
_DOUBT = 100.0  # how far too low a rough log mass may be, as when a mode has other correlations than the map
_AXES = 32  # that are mirrored, swapped and scouted along
_SHARES = np.array([0, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97, 1])
_CLOSE = 3.0  # standard deviations from the middle of a mode
_NEAREST = 3  # modes, which are those that a point could belong to
_VALLEY = 2.0  # the least depth of one, in log-density
_STANDING = "heights", "forces", "points"


def _images(centre: np.ndarray, start: np.ndarray, layout: Layout, rng: np.random.Generator) -> np.ndarray:
    """Where a symmetry would put another mode: changes of sign, and swaps of two labels."""
    axes, leaves = rng.permutation(len(centre))[:_AXES], np.cumsum([0] + [np.prod(s, dtype=int) for s in layout.shapes])
    index = np.arange(len(centre))
    flips = [index == axis for axis in axes] + [
        (a <= index) & (index < b) for a, b in itertools.pairwise(leaves[: _AXES + 1])
    ]
    images = [-centre, 2 * start - centre, centre[::-1], *(np.where(flip, -centre, centre) for flip in flips)]
    parts = layout.treedef.flatten_up_to(layout.unflatten(index))
    sizes = sorted({size for shape in layout.shapes for size in shape if 1 < size <= _AXES})
    swaps = [(size, first, second) for size in sizes for second in range(size) for first in range(second)]
    for size, first, second in swaps[:_AXES]:
        order = np.arange(size)
        order[[first, second]] = second, first
        moved = [part[np.ix_(*(order if n == size else np.arange(n) for n in part.shape))] for part in parts]
        images.append(centre[np.concatenate([np.ravel(part) for part in moved])])
    return np.array(images)


def hints(ensemble: Ensemble, mode: Mode, start: np.ndarray, known: list[Mode], *, wide: bool) -> np.ndarray:
    """Positions worth a climb: the highest of a mode's images, rises on lines out of it, and a scatter.

    In many dimensions a random point is seldom in a narrow basin, while modes often differ by a symmetry, in one
    coordinate, or in all alike. A `wide` search scatters about the user's start too.
    """
    rng, size = ensemble.rng, len(start)
    centre, spread = np.median(mode.walk.positions, axis=(0, 1)), mode.walk.positions.std(axis=(0, 1))
    images = _images(centre, start, ensemble.target.layout, rng)
    images = images[~(_distances(known, images).min(axis=0) < _CLOSE)]
    if len(images):
        images = images[np.argsort(-ensemble.probe(images)[0])[: CHAINS // 2]]
    if ensemble.target.function.fragile:  # it is taken no further than where other samplers start their chains
        return np.vstack([images, start + rng.uniform(-2, 2, (wide * (CHAINS - len(images)), size))])

    axes = rng.permutation(size)[:_AXES]
    lines = np.vstack([axes[:, None] == np.arange(size), np.ones(size), centre, centre - start])
    lengths = np.linalg.norm(lines / spread, axis=1)
    lines = lines[lengths > 0] / lengths[lengths > 0, None]
    lines = np.vstack([lines, -lines])
    points = centre + np.geomspace(4, 1000, 14)[:, None, None] * lines
    slopes = np.sum(ensemble.probe(points.reshape(-1, size))[1].reshape(points.shape) * lines, axis=-1)
    rises = rng.permutation(points[np.diff((slopes > 0).astype(int), axis=0, prepend=0) > 0])[: CHAINS // 4]

    count = CHAINS - len(images) - len(rises) + CHAINS * wide
    offsets = rng.standard_normal((count, size)) * np.geomspace(1, 100, count)[:, None]
    about_start = wide & (np.arange(count) % 2 == 0)[:, None]
    return np.vstack([images, rises, np.where(about_start, start + offsets / 2, centre + 2 * spread * offsets)])


def climb(ensemble: Ensemble, mode: Mode, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where chains with no momentum get to from these rows, and how far that is above the mode's own draws."""
    if not len(positions):
        return positions, np.zeros(0)
    transport = widened(mode.straight)
    ensemble.use(transport)
    level = np.median(ensemble.visit(whole.pull(transport, mode.walk.positions[-1]), "heights")[0])
    points = np.nan_to_num(whole.pull(transport, positions))
    paces = np.clip(np.sqrt(points.shape[1] / np.maximum(level - ensemble.visit(points, "heights")[0], 1)), 1e-3, 0.4)
    turns = []
    for rows in batches(len(points)):
        turns += [put(points[rows], paces=paces[rows], kept=False), *_wandering(_CLIMBS, 3, heat=0.0)]
    summits, heights = (np.concatenate(part)[: len(points)] for part in ensemble.play(turns, "positions", "heights"))
    return summits, heights - level


def _wandering(transitions: int, leapfrogs: int, heat: float = 1.0) -> list[Turn]:
    """Only the last is kept."""
    return [wander(leapfrogs, heat=heat, kept=left == 1) for left in range(transitions, 0, -1)]


def _standing(heights: np.ndarray, forces: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Roughly the log mass about each chain: its height, and the volume that the size of its gradient implies."""
    return np.asarray(heights - np.log(abs(forces - points) + 1e-30).sum(axis=-1))


def _roam(ensemble: Ensemble, transport: Transport, positions: np.ndarray, paces: np.ndarray) -> np.ndarray:
    """Run chains from these rows, and update both arrays. Return each one's standing half way and at the end."""
    standings = np.empty((2, len(positions)))
    if not len(positions):
        return standings
    ensemble.use(transport)
    starts = np.nan_to_num(whole.pull(transport, positions))
    given, spread = positions.copy(), positions.std()
    for rows in batches(len(positions)):
        turns = [put(starts[rows], paces=paces[rows]), *_wandering(_CLIMBS // 4, 4) * 2]
        reached, learnt, *seen = ensemble.play(turns, "positions", "paces", *_STANDING)
        # Far from its draws a map may overflow, and a chain that it has lost must not seem to have come back.
        held = np.isclose(reached[0], given[rows], 1e-2, 1e-3 * spread).all(axis=1)
        standings[:, rows] = _standing(*seen)[1:]
        positions[rows[held]], paces[rows[held]] = reached[-1, held], learnt[-1, held]
    return standings


def persisting(ensemble: Ensemble, mode: Mode, known: list[Mode], summits: np.ndarray) -> np.ndarray:
    """The indices of the summits that, once chains have run from them, are still apart and may hold some mass.

    Most lie on a ridge or in a neck that leads back. A straight map holds everywhere, but the whole one follows those.
    """
    if not len(left := np.flatnonzero(apart(ensemble, known, summits))):
        return left
    positions, paces, straight = summits[left], np.full((2, len(left)), 0.1), widened(mode.straight)
    ensemble.use(straight)
    usual = _standing(*ensemble.visit(whole.pull(straight, mode.walk.positions[-1]), *_STANDING))
    bar = np.median(usual) - _DOUBT - 2 * np.sqrt(summits.shape[1])
    for trials in range(_TRIALS, 0, -1):
        before, after = _roam(ensemble, straight, positions, paces[0])
        # One that is too low must be rising fast enough to get there.
        kept = after + (trials - 1) * np.fmax(after - before, 0) > bar
        kept[kept] = apart(ensemble, known, positions[kept])
        left, positions, paces = left[kept], positions[kept], paces[:, kept]
        _roam(ensemble, widened(mode.transport), positions, paces[1])
    return np.asarray(left[apart(ensemble, known, positions)])


def _distances(known: list[Mode], positions: np.ndarray) -> np.ndarray:
    """Of each row from the middle of each mode, in its standard deviations."""
    return np.array([np.linalg.norm(whole.pull(mode.straight, positions), axis=1) for mode in known])


def beside(mode: Mode, summit: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Whether each row is far nearer to the summit than the mode is. One ridge gives many such summits."""
    points = whole.pull(mode.straight, np.vstack([summit, others]))
    return np.asarray(np.linalg.norm(points[1:] - points[0], axis=1) < np.linalg.norm(points[0]) / 2)


def apart(ensemble: Ensemble, known: list[Mode], positions: np.ndarray) -> np.ndarray:
    """Whether a valley that its chains did not cross parts each row from each of the modes.

    It is looked for behind the mode's map, where a funnel or a curved ridge has none.
    """
    if not len(positions):
        return np.zeros(0, bool)
    distances = _distances(known, positions)
    parted = ~(distances.min(axis=0) < _CLOSE)
    for mode, ranks in zip(known, distances.argsort(axis=0).argsort(axis=0), strict=True):
        if not (left := parted & (ranks < _NEAREST)).any():
            continue
        ensemble.use(mode.transport)
        draws, ends = mode.walk.points.reshape(-1, positions.shape[1]), whole.pull(mode.transport, positions[left])
        middle = np.median(draws, axis=0)
        lines = ends - middle
        along = middle + _SHARES[:, None, None] * lines
        profile = ensemble.visit(along.reshape(-1, len(middle)), "heights")[0].reshape(len(_SHARES), -1)
        valley = ~(profile.min(axis=0) > np.minimum(profile[0], profile[-1]) - _VALLEY)
        reach = np.quantile((draws - middle) @ lines.T, 0.99, axis=0) / np.sum(lines**2, axis=1)
        parted[left] = valley & ~(reach > _SHARES[profile.argmin(axis=0)])
    return parted


def rejoined(ensemble: Ensemble, known: list[Mode], walk: Walk) -> bool:
    """Whether at least half of the chains have ended in one of the known modes."""
    return bool(known) and bool(apart(ensemble, known, walk.positions[-1]).mean() <= 0.5)

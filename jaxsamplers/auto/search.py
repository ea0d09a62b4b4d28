"""The search for modes: climb from many points, and give each distinct summit a Gaussian."""

import numpy as np

from jaxsamplers.auto import gaussians
from jaxsamplers.auto.climb import climb
from jaxsamplers.auto.gaussians import Component
from jaxsamplers.auto.probe import Probe

NEGLIGIBLE = 20.0  # a mode with this much less log mass than the heaviest is left out
_CLIMBERS = 64
_SEARCHES = 8
_SUMMITS = 128
_SCOUTED_AXES = 100
_FRUITLESS_FITS = 4  # a funnel has any number of false summits, and their variational fits all end alike


class Search:
    """The modes found so far."""

    def __init__(self, probe: Probe, start: np.ndarray, rng: np.random.Generator) -> None:
        self.probe, self.start, self.rng = probe, start, rng
        self.components: list[Component] = []
        self.summits: list[tuple[np.ndarray, float]] = []  # every one looked at, kept or not
        self.fruitless_fits = 0
        self.unfitted = 0  # summits with no Laplace approximation, passed over after too many fruitless fits
        self.cut_short = False

    @property
    def heaviest(self) -> float:
        return max((component.log_mass for component in self.components), default=-np.inf)

    def from_points(self, starts: np.ndarray, scale: np.ndarray) -> bool:
        """Climb from each point and fit the new summits. Return whether one of them is a new mode."""
        points, values = climb(self.probe, starts, scale)
        order = np.argsort(-values)[: np.isfinite(values).sum()]
        points, values, found = points[order], values[order], False
        for summit in self.summits:
            points, values = self._apart(summit, points, values)
        while len(points) and not self.cut_short:
            summit = points[0], values[0]
            self.summits.append(summit)
            found |= self._fit(*summit)
            points, values = self._apart(summit, points[1:], values[1:])
            self.cut_short = len(self.summits) >= _SUMMITS
        return found

    def _valley(self, point: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Whether the density dips on the line from `point` to each row of `others`."""
        shares = np.array([0, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98, 1])[:, None, None]
        along = self.probe((point + shares * (others - point)).reshape(-1, len(point)))[0].reshape(len(shares), -1)
        lower = np.minimum(along[0], along[-1])
        return along.min(axis=0) < lower - 0.1 - 1e-6 * abs(lower)

    def _apart(
        self, summit: tuple[np.ndarray, float], points: np.ndarray, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The points that no fitted mode is centred on, and that a valley separates from `summit`."""
        kept = np.ones(len(points), bool)
        for component in self.components:
            kept &= component.distance(points) > 0.5
        if kept.any():
            kept[kept] = self._valley(summit[0], points[kept])
        return points[kept], values[kept]

    def _fit(self, point: np.ndarray, value: float) -> bool:
        """Fit a summit by Laplace's approximation, and variationally if that is missing or far off."""
        probe, rng, options = self.probe, self.rng, []
        if (fitted := gaussians.laplace(probe, point, rng)) is not None:
            laplace, log_mass = fitted
            if log_mass < self.heaviest - 2 * NEGLIGIBLE:
                return False
            if log_mass - laplace.log_mass < 1 + 0.02 * len(point):
                return self._keep(laplace)
            options.append(laplace)
        # A summit far lower than a known mode would need a vast volume to matter.
        floor = min((probe(known.mean[None])[0][0] for known in self.components), default=-np.inf)
        if value > floor - NEGLIGIBLE - 3 * len(point):
            if self.fruitless_fits < _FRUITLESS_FITS:
                start = options[0][:2] if options else (point, np.diag(gaussians.axis_scales(probe, point)))
                options.append(gaussians.variational(probe, *start, rng))
            else:
                self.unfitted += not options
        found = bool(options) and self._keep(max(options, key=lambda option: option.log_mass))
        if len(self.summits) == 1:  # the summit of a funnel is far from its mass, and the user's start is seldom worse
            found |= self._keep(gaussians.variational(probe, self.start, np.eye(len(point)), rng))
        self.fruitless_fits += bool(options) and not found
        return found

    def _keep(self, new: Component) -> bool:
        """Add a component, or let it replace a lighter one for the same mode. Return whether its mode is new."""
        if not new.log_mass > self.heaviest - NEGLIGIBLE:
            return False
        same = [self._same_mode(new, old) for old in self.components]
        if all(new.log_mass > old.log_mass for old, is_same in zip(self.components, same, strict=True) if is_same):
            self.components = [old for old, is_same in zip(self.components, same, strict=True) if not is_same] + [new]
        return not any(same)

    def _same_mode(self, one: Component, other: Component) -> bool:
        if max(one.distance(other.mean[None])[0], other.distance(one.mean[None])[0]) < 1:
            return True
        if not (one.variational or other.variational):
            return False
        # A variational fit can stall part of the way out of a funnel's neck, with a sliver of the mass.
        stalled = one.variational and other.variational and abs(one.log_mass - other.log_mass) > 8
        return stalled or not self._valley(one.mean, other.mean[None])[0]

    def scatter(self, centres: np.ndarray, scales: np.ndarray, least: float, most: float) -> np.ndarray:
        """A point about each centre, from near to far, drawn back in if it falls outside the support."""
        normals = self.rng.standard_normal((*centres.shape, 1))
        offsets = (scales @ normals)[..., 0] * np.geomspace(least, most, len(centres))[:, None]
        for _ in range(8):
            outside = ~np.isfinite(self.probe(centres + offsets)[0])
            if not outside.any():
                break
            offsets[outside] *= -0.5
        return centres + offsets

    def leads(self, component: Component) -> np.ndarray:
        """Points that hint at another mode: mirror images of this one, and uphill slopes on lines out of it.

        In many dimensions a random point is seldom in a narrow basin, while modes often differ by a sign, in
        one coordinate, or in all alike.
        """
        mean, dimension = component.mean, len(component.mean)
        axes = np.eye(dimension)[self.rng.permutation(dimension)[:_SCOUTED_AXES]]
        lines = np.concatenate([axes, [np.ones(dimension), mean, mean - self.start]])
        lengths = np.linalg.norm(np.linalg.solve(component.scale, lines.T), axis=0)
        lines = lines[lengths > 0] / lengths[lengths > 0, None]
        lines = np.concatenate([lines, -lines])
        points = mean + np.geomspace(3, 1000, 24)[:, None, None] * lines
        slopes = np.sum(self.probe(points.reshape(-1, dimension))[1].reshape(points.shape) * lines, axis=-1)
        begins = np.diff((slopes > 0).astype(int), axis=0, prepend=0) > 0
        images = np.concatenate([[-mean, 2 * self.start - mean], mean * (1 - 2 * axes), [mean[::-1]]])
        # An image that is nearly as high as the mode shows a symmetry. The first two are always worth a climb.
        heights = self.probe(np.concatenate([[mean], images]))[0]
        promising = (heights[1:] > heights[0] - NEGLIGIBLE - dimension) & (component.distance(images) > 8)
        promising[:2] = True
        return np.concatenate([points[begins], images[promising]])

    def run(self, starts: np.ndarray) -> None:
        """Search from the user's points and about them, then about the modes for as long as new ones turn up."""
        identity = np.eye(len(self.start))
        extra = _CLIMBERS // 2 + -(len(starts) + _CLIMBERS // 2) % _CLIMBERS
        scattered = self.scatter(starts[self.rng.integers(len(starts), size=extra)], identity, 0.3, 50)
        for batch in np.split(np.concatenate([starts, scattered]), (len(starts) + extra) // _CLIMBERS):
            self.from_points(batch, identity)
        scouted = 0
        for _ in range(_SEARCHES):
            if not self.components or self.cut_short:
                return
            chosen = [self.components[index] for index in self.rng.integers(len(self.components), size=_CLIMBERS)]
            scales = chosen[0].scale if len(self.components) == 1 else np.array([c.scale for c in chosen])
            points = self.scatter(np.array([c.mean for c in chosen]), scales, 2, 200)
            newest = self.components[min(scouted, len(self.components) - 1) :]
            leads = self.rng.permutation(np.concatenate(list(map(self.leads, newest))))[: 3 * _CLIMBERS // 4]
            scouted = len(self.components)
            points[self.rng.permutation(_CLIMBERS)[: len(leads)]] = leads
            if not self.from_points(points, chosen[0].scale):
                return
        self.cut_short = True

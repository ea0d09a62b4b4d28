"""Fitting each coordinate's location m and scale s as functions of the conditioners.

The loss is the mean of ((x - m) / s + s g)². For fixed scales it is a weighted regression of x + s² g, and for fixed
locations it is convex in log s, so the two are fitted in turn. All coordinates are fitted at once.
"""

import dataclasses

import numpy as np

from jaxsamplers.auto.fit.regression import Regression, within
from jaxsamplers.auto.fit.sample import Sample
from jaxsamplers.maps.conditional import LIMIT, Conditional, limited

#: A form that can be exact gains tenfold a pass at the end, and a neck far beyond the draws needs those last passes.
_PASSES, _EXACT = 30, 1e-8
_PATIENCE = 10  # passes, in which a gate may be on its way to the right place
_HELD = 3.0  # standard deviations of a conditioner
_PROGRESS = 0.9  # a pass, or a gate, must leave less than this share of the loss


@dataclasses.dataclass
class _Problem:
    points: np.ndarray  # standardised, with a column for each dependent coordinate
    gradients: np.ndarray
    lines: np.ndarray  # [1, h]
    curves: np.ndarray  # [1, h, h²]
    leaves: np.ndarray  # one-hot rows: the leaf of each coordinate


class _Form:
    """Coefficients under way. With no gate the location is one curve, and the log scale is linear."""

    def __init__(self, problem: _Problem, log_scale: np.ndarray, gate: np.ndarray | None = None) -> None:
        self.problem, self.log_scale, self.gate = problem, log_scale, gate
        lines, curves, leaves = problem.lines, problem.curves, problem.leaves
        self.locations = Regression([curves] if gate is None else [lines, lines, curves], leaves)
        self.scales = Regression([lines] if gate is None else [lines, lines], leaves)
        self._spread()
        self._locate()

    def _spread(self) -> None:
        lines = self.problem.lines
        self.scale = np.exp(within(lines @ self.log_scale.T, -LIMIT, LIMIT))
        if self.gate is not None:
            self.odds = np.exp(within(lines @ self.gate.T, -LIMIT, LIMIT) / 2)
            self.shut = 1 / (1 + self.odds**2)
            self.scale *= self.odds * np.sqrt(self.shut)

    def _locate(self) -> None:
        problem, factors = self.problem, [weight := 1 / self.scale]
        if self.gate is not None:
            neck = self.shut * weight
            factors = [neck, neck * self.odds, weight - neck]
        self.steep, self.near = self.scale * problem.gradients, weight * problem.points
        self.heads = self.locations.fit(factors, self.near + self.steep)
        for factor, features, head in zip(factors, self.locations.features, self.heads, strict=True):
            self.near -= factor * (features @ head.T)
        misses = self.near + self.steep
        self.loss = np.einsum("ij,ij->j", misses, misses) / len(misses)

    def _rescale(self) -> float:
        """A Newton step in the log scale, which is then balanced exactly. Return the mean share of it taken."""
        lines, far, steep, old = self.problem.lines, self.near**2, self.steep**2, self.scale
        factors = [root := np.sqrt(far + steep + 1e-100)]
        response = (far - steep) / (2 * root) + root * (lines[:, 1:] @ self.log_scale[:, 1:].T)
        if self.gate is not None:
            factors.append(root * self.shut / 2)
            response += factors[1] * (lines @ self.gate.T)
        log_scale, *gate = self.scales.fit(factors, response)
        log_scale[:, 0] += self.log_scale[:, 0]
        # The gate is not linear, so its steps are kept short.
        share = 1 / np.maximum(np.linalg.norm(gate[0] - self.gate, axis=1, keepdims=True), 1) if gate else 1.0
        self.log_scale = self.log_scale + share * (log_scale - self.log_scale)
        self.gate = self.gate + share * (gate[0] - self.gate) if gate else None
        self._spread()
        change = (self.scale / old) ** 2
        factor = (np.einsum("ij,ij->j", far, 1 / change) / np.einsum("ij,ij->j", steep, change)) ** 0.25
        factor[~np.isfinite(factor)] = 1
        self.log_scale[:, 0] += np.log(factor)
        self.scale *= factor
        return float(np.mean(share))

    def improve(self) -> "_Form":
        for index in range(_PASSES):
            before, share = self.loss, self._rescale()
            self._locate()
            # The loss stays level while a gate is on its way.
            wanted = _PROGRESS if share > _PROGRESS or index + 1 >= _PATIENCE else 1 / _PROGRESS
            if not np.mean(np.log((self.loss + _EXACT) / (before + _EXACT))) < np.log(wanted):
                break
        return self


def fit_conditional(
    sample: Sample, conditioners: list[int], slots: int, leaves: np.ndarray, *, held: bool = False
) -> Conditional:
    """`leaves` gives the leaf of each coordinate. A `held` layer does not follow its conditioners down a tail."""
    mean, spread = sample.points.mean(axis=0), sample.points.std(axis=0) + 1e-100
    points, dependent = (sample.points - mean) / spread, np.setdiff1d(np.arange(len(mean)), conditioners)
    conditional, used = Conditional.identity(len(mean), slots), np.arange(len(conditioners))
    if held:  # Each side's limit goes by the other's spread. A log scale's long tail is where it has ceased to matter.
        low, middle, high = np.quantile(points[:, conditioners], [0.16, 0.5, 0.84], axis=0)
        below, above = np.maximum(_HELD * np.array([high - middle, middle - low]), 1)
        conditional.limits[:, used] = middle - below, middle + above
    lines = np.column_stack([np.ones(len(points)), limited(conditional.limits[:, used], points[:, conditioners])[0]])
    groups = 1.0 * (np.unique(leaves[dependent])[:, None] == leaves[dependent])
    gradients = (sample.gradients * spread)[:, dependent]
    problem = _Problem(points[:, dependent], gradients, lines, np.hstack([lines, lines[:, 1:] ** 2]), groups)

    # The size of the gradient gives a first scale, which needs no location.
    first = (np.linalg.pinv(lines) @ -np.log(abs(gradients) + 1e-3)).T
    first[:, 0] -= 0.635  # the mean of -log |z|
    plain = _Form(problem, first).improve()
    # A half-open gate with these slopes has the same log scale, to first order.
    level, width = np.arange(lines.shape[1]) == 0, lines.shape[1]
    gated = _Form(problem, level * (plain.log_scale + np.log(2) / 2), 4 * ~level * plain.log_scale).improve()

    zero = np.zeros_like(first)
    options = (
        np.hstack([np.asarray(gated.gate), gated.log_scale, *gated.heads]),
        np.hstack([zero, plain.log_scale + level * np.log(2) / 2, zero, zero, 2 * plain.heads[0]]),
    )
    best = np.where((gated.loss < _PROGRESS * plain.loss)[:, None], *options)
    heads = best[:, : 5 * width].reshape(-1, 5, width).transpose(1, 0, 2)
    heads[2:] *= spread[dependent, None]
    heads[1, :, 0] += np.log(spread[dependent])
    heads[[2, 4], :, 0] += mean[dependent]

    conditional.select[used, conditioners], conditional.offset[used] = (
        1 / spread[conditioners],
        mean[conditioners] / spread[conditioners],
    )
    conditional.heads[:, dependent, :width], conditional.curve[dependent, : width - 1] = (
        heads,
        best[:, 5 * width :] * spread[dependent, None],
    )
    return conditional

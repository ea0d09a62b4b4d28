"""Fitting each coordinate's location m and scale s as functions of the drivers.

The loss is the mean of ((x - m) / s + s g)². For fixed scales it is a weighted regression of x + s² g, and for fixed
locations it is convex in log s, so the two are fitted in turn. All coordinates are fitted at once.
"""

import dataclasses
import itertools

import numpy as np

from jaxsamplers.auto.fit.sample import Sample
from jaxsamplers.maps.bend import LIMIT, Bend

#: A form that can be exact gains tenfold a pass at the end, and a neck far beyond the draws needs those last passes.
_PASSES, _EXACT = 30, 1e-8
_PATIENCE = 10  # passes, in which a gate may be on its way to the right place
_PROGRESS = 0.9  # a pass, or a gate, must leave less than this share of the loss
_POOLED = 4  # coordinates, from which a leaf has means of its own
_DEPENDENCE = 3.0  # rows that are worth one independent draw


@dataclasses.dataclass
class _Problem:
    points: np.ndarray  # standardised, with a column for each driven coordinate
    gradients: np.ndarray
    lines: np.ndarray  # [1, h]
    curves: np.ndarray  # [1, h, h²]
    leaves: np.ndarray  # one-hot rows: the leaf of each coordinate

    def regress(self, terms: list[tuple[np.ndarray, np.ndarray]], response: np.ndarray) -> list[np.ndarray]:
        """Least squares for each column of the response on Σ factor × features, over the (factor, features) in `terms`.

        The coordinates of a leaf share a prior for each coefficient, which is learnt too (MacKay 1992). That removes
        the drivers that do not matter to them, and pools what is too weak to show in any one.
        """
        rows, columns = response.shape
        edges = np.cumsum([0] + [features.shape[1] for _, features in terms])
        spans, gram = (
            list(itertools.starmap(slice, itertools.pairwise(edges))),
            np.empty((columns, edges[-1], edges[-1])),
        )
        for (i, (one, left)), (j, (other, right)) in itertools.combinations_with_replacement(enumerate(terms), 2):
            products = (left[:, :, None] * right[:, None]).reshape(rows, -1)
            block = ((one * other).T @ products).reshape(columns, left.shape[1], -1)
            gram[:, spans[i], spans[j]], gram[:, spans[j], spans[i]] = block, block.transpose(0, 2, 1)
        moments = np.hstack([(factor * response).T @ features for factor, features in terms])
        total, index = np.einsum("ij,ij->j", response, response), np.arange(edges[-1])
        diagonal, ridge, noise = gram[:, index, index], np.full(moments.shape, 1e-3), np.full((columns, 1), 1e-6)
        pooled = self.leaves.sum(axis=1, keepdims=True) >= _POOLED
        common = np.where(pooled, 100.0, np.full(len(index), 1e-10))  # the prior variance of a leaf's means
        for _ in range(3):
            gram[:, index, index] = diagonal * (1 + 1e-11) + ridge
            inverse, precision = np.linalg.inv(gram), ridge / noise
            alone, pulled = np.einsum("cij,cj->ci", inverse, moments), inverse * ridge[:, None]
            information = np.tensordot(self.leaves, precision[:, :, None] * (np.eye(len(index)) - pulled), 1)
            doubt = np.linalg.inv(information + np.eye(len(index)) / common[:, None])
            means = np.einsum("lij,lj->li", doubt, self.leaves @ (precision * alone))
            prior = self.leaves.T @ means
            fitted = alone + np.einsum("cij,cj->ci", pulled, prior)
            misfit = total - np.sum(fitted * (moments + ridge * (fitted - prior)), axis=1)
            noise = _DEPENDENCE * np.maximum(misfit, 1e-12 * total)[:, None] / rows + 1e-100
            learnt = np.clip(1 - pulled[:, index, index], 1e-3, 1)
            variances = self.leaves.T @ (self.leaves @ (fitted - prior) ** 2 / (self.leaves @ learnt))
            ridge = noise / np.clip(variances, 1e-10, 100) + 1e-12
            common = np.clip(pooled * means**2 / np.clip(1 - doubt[:, index, index] / common, 1e-3, 1), 1e-10, 100)
        return np.split(fitted, edges[1:-1], axis=1)


class _Form:
    """Coefficients under way. With no gate the location is one curve, and the log scale is linear."""

    def __init__(self, problem: _Problem, log_scale: np.ndarray, gate: np.ndarray | None = None) -> None:
        self.problem, self.log_scale, self.gate = problem, log_scale, gate
        self._spread()
        self._locate()

    def _spread(self) -> None:
        lines = self.problem.lines
        self.scale = np.exp(np.clip(lines @ self.log_scale.T, -LIMIT, LIMIT))
        if self.gate is not None:
            self.odds = np.exp(np.clip(lines @ self.gate.T, -LIMIT, LIMIT) / 2)
            self.shut = 1 / (1 + self.odds**2)
            self.scale *= self.odds * np.sqrt(self.shut)

    def _locate(self) -> None:
        problem, weight = self.problem, 1 / self.scale
        terms = [(weight, problem.curves)]
        if self.gate is not None:
            neck = self.shut * weight
            terms = [(neck, problem.lines), (neck * self.odds, problem.lines), (weight - neck, problem.curves)]
        self.steep = self.scale * problem.gradients
        self.heads = problem.regress(terms, weight * problem.points + self.steep)
        located = sum(factor * (features @ head.T) for (factor, features), head in zip(terms, self.heads, strict=True))
        self.near = weight * problem.points - located
        self.loss = np.mean((self.near + self.steep) ** 2, axis=0)

    def _rescale(self) -> float:
        """A Newton step in the log scale, which is then balanced exactly. Return the mean share of it taken."""
        lines, far, steep, old = self.problem.lines, self.near**2, self.steep**2, self.scale
        root = np.sqrt(far + steep + 1e-100)
        response = (far - steep) / (2 * root) + root * (lines[:, 1:] @ self.log_scale[:, 1:].T)
        terms = [(root, lines)]
        if self.gate is not None:
            terms.append((root * self.shut / 2, lines))
            response += terms[1][0] * (lines @ self.gate.T)
        log_scale, *gate = self.problem.regress(terms, response)
        log_scale[:, 0] += self.log_scale[:, 0]
        # The gate is not linear, so its steps are kept short.
        share = 1 / np.maximum(np.linalg.norm(gate[0] - self.gate, axis=1, keepdims=True), 1) if gate else 1.0
        self.log_scale = self.log_scale + share * (log_scale - self.log_scale)
        self.gate = self.gate + share * (gate[0] - self.gate) if gate else None
        self._spread()
        change = (self.scale / old) ** 2
        factor = np.nan_to_num((np.sum(far / change, axis=0) / np.sum(steep * change, axis=0)) ** 0.25, nan=1, posinf=1)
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


def fit_bend(sample: Sample, drivers: list[int], slots: int, leaves: np.ndarray) -> Bend:
    """`leaves` gives the leaf of each coordinate."""
    mean, spread = sample.points.mean(axis=0), sample.points.std(axis=0) + 1e-100
    points, driven = (sample.points - mean) / spread, np.setdiff1d(np.arange(len(mean)), drivers)
    lines = np.column_stack([np.ones(len(points)), points[:, drivers]])
    groups = 1.0 * (np.unique(leaves[driven])[:, None] == leaves[driven])
    gradients = (sample.gradients * spread)[:, driven]
    problem = _Problem(points[:, driven], gradients, lines, np.hstack([lines, lines[:, 1:] ** 2]), groups)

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
    heads[2:] *= spread[driven, None]
    heads[1, :, 0] += np.log(spread[driven])
    heads[[2, 4], :, 0] += mean[driven]

    bend, used = Bend.identity(len(mean), slots), np.arange(len(drivers))
    bend.select[used, drivers], bend.offset[used] = 1 / spread[drivers], mean[drivers] / spread[drivers]
    bend.heads[:, driven, :width], bend.curve[driven, : width - 1] = heads, best[:, 5 * width :] * spread[driven, None]
    return bend

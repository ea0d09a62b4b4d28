"""Whether the central limit theorem behind an error bar has taken hold."""

import jax
import numpy as np
from scipy.special import softmax

from jaxsamplers.base.errors import Doubt
from jaxsamplers.base.names import column_blocks
from jaxsamplers.base.trees import PyTree
from jaxsamplers.results.sums import Sums

FEW_REPLICATES = 30
HEAVY_SHAPE = 0.5  # from this Pareto shape up, the variance is infinite
HEAVY_SHARE = 0.02  # a heavy shape matters once one replicate holds this share of the squared weights
_UNSEEN = 0.5  # and once the weights that the run has yet to see would move a mean by this many standard errors
DOMINANT_SHARE = 0.25
_UNEVEN = 0.15  # the largest share of the squared weights that is put down to chance
_ULPS, _CROWDED = 64, 0.004  # units of rounding from a bound, and a share of the draws
ENDLESS_SHAPE = 0.7  # for draws, of which there are too few to hold them to 0.5
_FURTHEST, _HILL = 25, 0.4  # draws, and an estimate from them that a shape of 0.7 is above 99 times in 100
_BENT = 1.5  # standard errors, by which a tail must depart from a power law


def pareto_shape(heaviest: np.ndarray, replicates: int) -> float:
    """The shape of a generalised Pareto law fitted to the largest weights; NaN if they are too few or tied.

    The fit is Zhang and Stephens's (2009) posterior mean, on the tail size that Vehtari et al. (2024) use.
    """
    size = int(min(replicates / 5, 3 * np.sqrt(replicates), len(heaviest) - 1))
    if size < 20:
        return np.nan
    tail = np.sort(heaviest)[-size - 1 :]
    excess = tail[1:] - tail[0]
    quartile = excess[size // 4]
    if quartile <= 1e-4 * tail[0]:
        return np.nan
    points = 30 + int(np.sqrt(size))
    grid = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-grid[:, None] * excess).mean(axis=1)
    rate = softmax(size * (np.log(-grid / shapes) - shapes - 1)) @ grid
    return float(np.log1p(-rate * excess).mean())


def _shape_error(count: int) -> float:
    """The standard error of `pareto_shape` from this many values, where the truth is `HEAVY_SHAPE`."""
    return (1 + HEAVY_SHAPE) / np.sqrt(3 * np.sqrt(count))


def heavy_shape(sums: Sums, heaviest: np.ndarray) -> float | None:
    """The Pareto shape of the replicates' weights, if their tail is heavy enough to matter.

    Under a shape k, the weights beyond the largest seen add about k / (1 - k) times that one to the sum.
    """
    shape = pareto_shape(heaviest, sums.replicates)
    error = _shape_error(sums.replicates)  # A few hundred log-normal weights are often within it of a heavy tail.
    if not shape > HEAVY_SHAPE + error:
        return None
    share = heaviest.max() ** 2 / sums.weight_squared
    return shape if share > HEAVY_SHARE and shape * np.sqrt(share) > _UNSEEN * (1 - shape) else None


def largest_share(sums: Sums) -> np.ndarray:
    """For each quantity, the share of its squared error that comes from one replicate."""
    varies = (sums.total_squared > 0) & (sums.variance != 0)
    return np.where(varies, sums.largest**2 / np.where(varies, sums.total_squared, 1), 0.0)


def faults(sums: Sums, names: list[str]) -> tuple[str, ...]:
    """Warn of estimates that cannot be used at all."""
    found = []
    broken = ~np.isfinite(sums.mean + sums.total_squared + sums.square)
    if broken.any():
        found.append(
            Doubt(
                "not-finite",
                f"{_listed(names, broken)} was NaN, infinite or too large to square at points the target visits, "
                "so its estimate is not usable. Mend or rescale fn.",
            )
        )
    if (sums.variance < 0).any():
        found.append(
            Doubt(
                "few-replicates",
                f"The estimated variance of {_listed(names, sums.variance < 0)} is negative, so it has no sd or "
                "ESS. Run more replicates.",
            )
        )
    return tuple(found)


def doubts(
    sums: Sums, heaviest: np.ndarray, names: list[str], advice: str, share: float = DOMINANT_SHARE
) -> tuple[str, ...]:
    """The reason, if the sums give one, to doubt the error bars. `advice` says how to even out the replicates."""
    if sums.replicates < FEW_REPLICATES:
        return (
            Doubt(
                "few-replicates",
                f"The error bars rest on only {sums.replicates} replicates, so they are themselves uncertain. "
                f"Run at least {FEW_REPLICATES}.",
            ),
        )
    if shape := heavy_shape(sums, heaviest):
        return (
            Doubt(
                "heavy-tail",
                f"The replicates' weights have a heavy tail (Pareto shape {shape:.2f}, above {HEAVY_SHAPE}), so "
                f"the error bars cannot be trusted. {advice}",
            ),
        )
    # Among n Gaussian replicates the largest holds about 2 log(n) / n, which matters where n is small.
    chance = 4 * np.log(sums.replicates * len(names)) / sums.replicates
    # And of many quantities, some will be far out in the replicate that happens to weigh most.
    heavy = min(heaviest.max(initial=0.0) ** 2 / max(sums.weight_squared, 1e-300), _UNEVEN)
    odds = 3 * np.log(len(names)) * heavy / (1 - heavy)
    dominant = largest_share(sums) > max(share, chance, odds / (1 + odds))
    if not dominant.any():
        return ()
    return (
        Doubt(
            "dominant-replicate",
            f"One replicate holds {largest_share(sums)[dominant].max():.0%} of the squared error of "
            f"{_listed(names, dominant)}, so the error bar cannot be trusted. The quantity may have no finite "
            f"variance, or depend on a region that is seldom reached. {advice}",
        ),
    )


def unvarying(names: list[str], still: np.ndarray) -> tuple[str, ...]:
    """Report the quantities that kept one value, whose error bar of zero is right only for a constant."""
    if not still.any():
        return ()
    return (
        Doubt(
            "constant",
            f"{_listed(names, still)} had the same value at every point visited, so its error bar says nothing of an "
            "outcome too rare for this run. Unless it is a constant, run more replicates.",
        ),
    )


def _bends_down(values: np.ndarray) -> bool:
    """Whether the upper tail of sorted values falls faster than any power, as a log-normal's does.

    Under a power law the logarithms' excesses over a threshold are exponential, so their coefficient of variation is
    1, with a standard error of 1 / √k for k of them. Under a log-normal law it is less.
    """
    size = int(min(len(values) / 5, 8 * np.sqrt(len(values))))
    heights = np.log(values[-size - 1 :] - values[len(values) // 20])
    excess = heights[1:] - heights[0]
    return bool(excess.std() / excess.mean() < 1 - _BENT / np.sqrt(size))


def _has_no_variance(draws: np.ndarray, margin: float) -> bool:
    """The Pareto shape must be `margin` standard errors above `HEAVY_SHAPE`. Repeated draws count once."""
    offsets = np.unique(draws - np.median(draws))
    distances = np.unique(abs(offsets))
    # A shoulder or a small, far-off mode has a large shape too, but its furthest draws lie close together. So Hill's
    # estimate from those alone must agree.
    if not (
        len(distances) > 2 * _FURTHEST and np.log(distances[-_FURTHEST:] / distances[-_FURTHEST - 1]).mean() > _HILL
    ):
        return False
    shape = pareto_shape(distances, len(distances))
    if not shape > max(ENDLESS_SHAPE, HEAVY_SHAPE + margin * _shape_error(len(distances))):
        return False
    # From a shape of 1, a run of this length cannot find even the mean, whatever the law does further out.
    return shape > 1 or not _bends_down(offsets if offsets[-1] == distances[-1] else -offsets[::-1])


def _outlying(block: np.ndarray) -> np.ndarray:
    far = abs(block - block[:100].mean(axis=0, dtype=np.float64))
    return np.asarray(far.max(axis=0) > 8 * far.mean(axis=0))


def infinite_variance(draws: PyTree, names: list[str]) -> tuple[str, ...]:
    """Warn of the quantities whose tails are too heavy for a mean to have an error bar. Draws are on a leading axis."""
    leaves, heavy = jax.tree.leaves(draws), np.zeros(len(names), bool)
    if not leaves or len(leaves[0]) < 1000:
        return ()
    blocks = [block for leaf in leaves for block in column_blocks(np.reshape(leaf, (len(leaf), -1)))]
    # The shape is slow to fit, and is low unless some draw lies very far out.
    suspects = np.flatnonzero(np.concatenate([_outlying(block) for block in blocks]))
    columns = [column for block in blocks for column in block.T]
    for index in suspects:
        heavy[index] = _has_no_variance(columns[index].astype(float), max(1.25, np.sqrt(2 * np.log(len(suspects)))))
    if not heavy.any():
        return ()
    return (
        Doubt(
            "no-variance",
            f"The draws of {_listed(names, heavy)} have tails too heavy to show a variance, and perhaps a mean, so the "
            "error bar cannot be trusted. Average a bounded fn, or take quantiles of the draws.",
        ),
    )


def saturated(sites: dict[str, np.ndarray]) -> tuple[str, ...]:
    """Warn of continuous parameters whose draws crowd against a bound, or against underflow, to within rounding."""
    crowded = []
    for name, draws in sites.items():
        if len(draws) < 1000 or not draws.size:
            continue
        columns, limits = draws.reshape(len(draws), -1), np.finfo(draws.dtype)
        ends = [columns.min(axis=0), columns.max(axis=0)]
        shares, wider = (
            np.array([np.mean(abs(columns - end) <= ulps * np.spacing(abs(end)), axis=0) for end in ends])
            for ulps in (_ULPS, 256 * _ULPS)
        )
        # At a turning point, as of √(1 - r²) in a Cholesky factor, draws crowd harmlessly: a window 256 times as wide
        # holds 16 times as many.
        shares = np.where(shares > wider / 7, shares, 0.0)
        # A chain that stays put repeats one value, where rounding leaves a few neighbouring ones.
        several = [
            np.any((columns != end) & (abs(columns - end) <= _ULPS * np.spacing(abs(end))), axis=0) for end in ends
        ]
        tiny = np.mean(abs(columns) < float(limits.tiny) ** 0.9, axis=0)
        share = np.maximum(np.max(np.multiply(shares, several), axis=0), tiny)
        if np.any((share > _CROWDED) & (ends[1] - ends[0] > 1e3 * _ULPS * np.spacing(abs(ends[1])))):
            crowded.append(name)
    if not crowded:
        return ()
    text = (
        f"{', '.join(crowded)} has mass so close to a bound that {limits.dtype} rounds it to the bound or underflows, "
        "and the model's density is wrong there. Use a prior that is less extreme, or write it for the logit or the "
        "log."
    )
    return (Doubt("rounding", text),)


def _listed(names: list[str], chosen: np.ndarray) -> str:
    indices = np.flatnonzero(chosen)
    more = f" and {len(indices) - 3} more" if len(indices) > 3 else ""
    return ", ".join(names[index] for index in indices[:3]) + more

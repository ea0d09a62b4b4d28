"""The result of a run."""

import dataclasses
from typing import Any, Literal, TypeAlias

import jax
import numpy as np

import jaxsamplers
from jaxsamplers.base import checks, random
from jaxsamplers.base.conventions import conventions
from jaxsamplers.base.names import element_names, flat, rows
from jaxsamplers.base.trees import Layout, PyTree
from jaxsamplers.results import dataset, files, quantiles
from jaxsamplers.results.archive import MAX_BYTES, MAX_DEPTH, PathLike
from jaxsamplers.results.extras import need
from jaxsamplers.results.parameters import Observations
from jaxsamplers.results.summary import Summary, error_text, table, to_error

#: The ends of the interval that a summary shows.
INTERVAL = np.array([0.05, 0.95])
_ATTRIBUTES = ("method", "guarantee", "log_evidence", "log_evidence_stderr", "num_replicates", "num_evaluations")
Guarantee: TypeAlias = Literal["exact", "unbiased", "regenerative", "asymptotic", "approximate"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimate:
    """Expectations with their error bars. Runs make these: the constructor is not public.

    Attributes:
        mean, sd, stderr, ess: pytrees shaped like `fn(position)`, of float64 NumPy arrays. `sd` is the
            spread under the target, `stderr` the Monte Carlo error of `mean`, and `ess` is (sd / stderr)².
        log_evidence, log_evidence_stderr: the log of the density's integral, or None if the method gives none.
        draws: equally weighted positions on a leading axis, in the order of their replicates.
        method: the name of the method that ran.
        guarantee: what the run delivered: exact, unbiased, regenerative, asymptotic or approximate.
        warnings: reasons to doubt the answer. Each is a string with a `code`, which names its kind.
        num_replicates: tours, pairs, chains or draws in the main run.
        num_evaluations: evaluations of the target in the main run. A value with its gradient is one.
        notes: what was chosen for the run, and why.
        diagnostics: further numbers and arrays by name, such as "lane_use".
        parameters: for a model from `from_numpyro` or `from_pymc`, the draws as its named, constrained
            parameters. Otherwise None.
    """

    mean: PyTree
    sd: PyTree
    stderr: PyTree
    ess: PyTree
    log_evidence: float | None
    log_evidence_stderr: float | None
    draws: PyTree
    method: str
    guarantee: Guarantee
    warnings: tuple[str, ...]
    num_replicates: int
    num_evaluations: int
    notes: tuple[str, ...]
    diagnostics: dict[str, Any]
    parameters: dict[str, Any] | None = None
    _labels: dict[str, Any] = dataclasses.field(default_factory=dict)  # what a model says of its sites
    _owners: np.ndarray | None = None  # the replicate behind each of `_at_draws`. The first release saved none.
    _values: PyTree = None  # of a plain `fn`, at the draws
    _observations: Observations | None = None  # It runs the model, so it is neither saved nor pickled.

    @property
    def _at_draws(self) -> PyTree:
        """What was averaged, at the draws. None for a file of the first release that does not hold it."""
        if self._values is not None or self.parameters is not None:
            return self._values if self.parameters is None else self.parameters
        if self._owners is not None or self.draws is None or not len(values := rows(self.draws)):
            return self.draws
        alike = Layout.of(jax.tree.map(lambda leaf: leaf[0], self.draws)) == Layout.of(self.mean)
        return self.draws if alike and quantiles.could_give(values, flat(self.mean), flat(self.sd)) else None

    def quantiles(self, probabilities: Any) -> tuple[PyTree, PyTree]:
        """Quantiles of what was averaged, and their Monte Carlo errors. They come from the draws alone.

        Both are pytrees like `mean`, with a leading axis if `probabilities` is a list.

        Raises:
            ValueError: for a probability outside (0, 1), or one that leaves fewer than five draws beyond it, or
                fewer than four independent ones. If that holds for only some quantities, their errors are infinite.
        """
        levels, draws = quantiles.as_probabilities(probabilities), self._at_draws
        if draws is None:
            raise ValueError("this file holds the draws but not fn of them: apply fn to result.draws, or run again")
        if len(values := rows(draws)) < quantiles.needed(levels):
            outermost = levels.flat[abs(levels - 0.5).argmax()]
            raise ValueError(
                f"{len(values):,} draws cannot support a quantile as far out as {outermost:g}: run again with "
                f"num_draws, and an ESS, of at least {quantiles.needed(levels):,}"
            )
        value, stderr = quantiles.of_columns(values, self._owners, levels.ravel())
        quantiles.check_bounded(levels, stderr)
        unflatten = Layout.of(self.mean).unflatten
        return unflatten(value.reshape(*levels.shape, -1)), unflatten(stderr.reshape(*levels.shape, -1))

    def _interval(self, count: int | None = None) -> tuple[np.ndarray, np.ndarray] | None:
        """The ends and their errors for the first `count` quantities, or None if the draws cannot give them."""
        if (draws := self._at_draws) is None or len(jax.tree.leaves(draws)[0]) < quantiles.needed(INTERVAL):
            return None
        first = jax.tree.map(lambda leaf: np.reshape(leaf, (len(leaf), np.size(leaf[0])))[:, :count], draws)
        return quantiles.of_columns(rows(first)[:, :count], self._owners, INTERVAL)

    def summary(self, max_rows: int | None = 50) -> Summary:
        """A table of the estimates: a string that a notebook shows as HTML. None shows every row."""
        names = element_names(self.mean)
        shown = names if max_rows is None else names[: checks.count("max_rows", max_rows, 0)]
        header, columns = ["", "mean", "sd", "stderr", "ESS"], map(flat, (self.mean, self.sd, self.stderr, self.ess))
        lines = [
            [name, to_error(mean, stderr), f"{sd:#.3g}".rstrip("."), error_text(stderr), f"{ess:,.0f}"]
            for name, mean, sd, stderr, ess in zip(shown, *columns, strict=False)
        ]
        if (interval := self._interval(len(shown))) is not None:
            header += [f"{level:.0%}" for level in INTERVAL]
            for line, ends, errors in zip(lines, interval[0].T, interval[1].T, strict=True):
                line += map(to_error, ends, 3 * errors)
        footer = []
        if len(shown) < len(names):
            footer.append(f"... and {len(names) - len(shown):,} more: summary(max_rows=None) shows them all")
        if self.log_evidence is not None and (error := self.log_evidence_stderr) is not None:
            footer.append(f"log evidence {to_error(self.log_evidence, error)} +/- {error_text(error)}")
        footer += [*self.notes, *(f"Warning: {warning}" for warning in self.warnings)]
        counts = f"{self.num_replicates:,} replicates, {self.num_evaluations:,} evaluations"
        return table(f"{self.method} ({self.guarantee}): {counts}", header, lines, footer)

    def _posterior(self, num_chains: int, labels: dict[str, Any]) -> Any:
        draws = self.draws if self.parameters is None else self.parameters
        attributes = {name: getattr(self, name) for name in _ATTRIBUTES if getattr(self, name) is not None} | {
            "warnings": "\n".join(self.warnings),
            "inference_library": "jaxsamplers",
            "inference_library_version": jaxsamplers.__version__,
        }
        return dataset.build(draws, dataset.chains_for(len(jax.tree.leaves(draws)[0]), num_chains), labels, attributes)

    def to_xarray(self, *, num_chains: int = 1) -> Any:
        """The draws as an `xarray.Dataset` over (chain, draw), which ArviZ reads. It needs the xarray extra.

        It holds `parameters` where there are any. `num_chains` cuts the draws into that many consecutive blocks,
        for diagnostics that compare chains.
        """
        return self._posterior(num_chains, self._labels)

    def to_arviz(
        self,
        *,
        log_likelihood: bool = True,
        posterior_predictive: bool = True,
        num_chains: int | None = None,
        key: jax.Array | None = None,
    ) -> Any:
        """An `InferenceData` under ArviZ 0.23, or a `DataTree` under ArviZ 1. It needs the arviz extra.

        It holds the posterior. A result that is fresh from a NumPyro or PyMC model adds the observed data, their
        pointwise log likelihood, and one new data set for each draw.

        Args:
            log_likelihood, posterior_predictive: False leaves that group out. Each has a number for every draw and
                observation.
            num_chains: as for `to_xarray`. By default 4, if that divides the draws.
            key: for the new data. By default they are the same at each call.
        """
        arviz, count = need("arviz", "arviz", "to_arviz"), len(jax.tree.leaves(self.draws)[0])
        chains = (1 if count % 4 else 4) if num_chains is None else num_chains
        labels = self._labels | {"dims": self._labels.get("dims", {}) | self._labels.get("plates", {})}
        rng = np.random.default_rng(0) if key is None else random.generator(checks.key(key))
        groups = {"posterior": self._posterior(chains, labels)}
        if (seen := self._observations) is not None and self.parameters is not None:
            double = jax.tree.leaves(self.draws)[0].dtype == np.float64
            with conventions(), jax.enable_x64(double):  # the run may have had a precision of its own
                if data := seen.data(self.parameters):
                    groups["observed_data"] = dataset.build(data, None, labels, {})
                if data and log_likelihood and (heights := seen.log_likelihood(self.draws, self.parameters)):
                    groups["log_likelihood"] = dataset.build(heights, chains, labels, {})
                if data and posterior_predictive:
                    new = seen.predict(rng, self.draws, self.parameters)
                    groups["posterior_predictive"] = dataset.build(new, chains, labels, {})
        return dataset.gathered(arviz, groups)

    def save(self, path: PathLike) -> None:
        """Write a versioned .npz at exactly this path, in one step. `jaxsamplers.load` reads it."""
        files.write({name: getattr(self, name) for name in _SAVED}, path)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_observations": None}

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


_SAVED = [field.name for field in dataclasses.fields(Estimate) if field.name != "_observations"]


def load(path: PathLike, *, max_bytes: float = MAX_BYTES, max_depth: int = MAX_DEPTH) -> Estimate:
    """Read what `Estimate.save`, or `--out` on the command line, wrote. No pickle is involved.

    A named tuple or a registered dataclass comes back as itself if its module has been imported. Otherwise it is a
    named tuple with the same fields. Any other custom pytree node becomes a named tuple, dict or tuple of its children.

    Args:
        max_bytes: how much larger than the file its arrays may be, once unpacked.
        max_depth: how deeply its header may be nested. A level of a pytree takes up to three.

    Raises:
        ValueError: if the file is damaged, is not a result, has a newer format, or is beyond those limits.
    """
    limits = checks.positive("max_bytes", max_bytes), checks.count("max_depth", max_depth)
    return files.read(path, lambda fields: Estimate(**{n: fields[n] for n in _SAVED if n in fields}), *limits)

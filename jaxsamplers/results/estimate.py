"""The result of a run."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import jax
import numpy as np

import jaxsamplers
from jaxsamplers.base import checks, random
from jaxsamplers.base.conventions import conventions
from jaxsamplers.base.names import flat, rows
from jaxsamplers.base.tracing import TracedFunction
from jaxsamplers.base.trees import Layout, PyTree
from jaxsamplers.results import dataset, files, listing, quantiles
from jaxsamplers.results.archive import PathLike
from jaxsamplers.results.extras import need
from jaxsamplers.results.parameters import Groups, Report, Sites, in_precision_of, of_batches
from jaxsamplers.results.summary import Summary, error_text, table, to_error

#: The ends of the interval that a summary shows.
INTERVAL = np.array([0.05, 0.95])
_NUMBERS = 2**23  # that are sorted at once for their quantiles
_ATTRIBUTES = ("method", "guarantee", "log_evidence", "log_evidence_stderr", "num_replicates", "num_evaluations")
_UNSAVED = ("_sampler", "_deferred", "_report")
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
    _parameters: Sites | None = None  # all but those that `_deferred` gives
    _labels: dict[str, Any] = dataclasses.field(default_factory=dict)  # what a model says of its sites
    _owners: np.ndarray | None = None  # the replicate behind each of `_at_draws`. The first release saved none.
    _values: PyTree = None  # of a plain `fn`, at the draws
    _discrete: Sites | None = dataclasses.field(default_factory=dict)  # None if `_report` has yet to draw them
    _map: Any = None  # what `estimate` fitted, for a `warm_start`
    # These three run the model, so they are neither saved nor pickled.
    _sampler: Any = None
    _deferred: TracedFunction | None = None  # `fn`, if some deterministic variables were too large to keep
    _report: Report | None = None

    @property
    def parameters(self) -> Sites | None:
        """For a model from `from_numpyro` or `from_pymc`, the draws as its named, constrained parameters, or else None.

        Deterministic variables with millions of numbers over all the draws are computed at each use.
        """
        return self._parameters if self._deferred is None else of_batches(self._deferred, self.draws, dict)

    @property
    def sampler(self) -> Any:
        """The sampler that `estimate` tuned, for `run` or a loop of one's own. None for a loaded or other result."""
        return self._sampler

    @property
    def _at_draws(self) -> PyTree:
        """What was averaged, at the draws, without any variable that is `_deferred`.

        None for a file of the first release that does not hold it.
        """
        if self._values is not None or self._parameters is not None:
            return self._values if self._parameters is None else self._parameters
        if self._owners is not None or self.draws is None or not len(values := rows(self.draws)):
            return self.draws
        alike = Layout.of(jax.tree.map(lambda leaf: leaf[0], self.draws)) == Layout.of(self.mean)
        return self.draws if alike and quantiles.could_give(values, flat(self.mean), flat(self.sd)) else None

    def _columns(self, places: np.ndarray) -> np.ndarray:
        """A row for each draw, of the quantities at these places in `flat(mean)`."""
        ends = np.cumsum([0, *map(np.size, jax.tree.leaves(self.mean))])
        owners = np.searchsorted(ends, places, side="right") - 1

        def taken(leaves: list[Any]) -> np.ndarray:
            found = np.empty((len(leaves[owners[0]]) if len(places) else 0, len(places)))
            for index in np.unique(owners):
                leaf = np.reshape(leaves[index], (len(found), ends[index + 1] - ends[index]))
                found[:, owners == index] = leaf[:, places[owners == index] - ends[index]]
            return found

        if self._deferred is None:
            return taken(jax.tree.leaves(self._at_draws))
        kept = [self._at_draws.get(name) for name in sorted(self.mean)]
        if all(kept[index] is not None for index in owners):
            return taken(kept)
        return of_batches(self._deferred, self.draws, lambda sites: taken(jax.tree.leaves(sites)))

    def _quantiles(self, probabilities: Any, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values and errors, with a last axis over the `places`, which are taken a bounded number at a time."""
        levels, draws = quantiles.as_probabilities(probabilities), self._at_draws
        if draws is None:
            raise ValueError("this file holds the draws but not fn of them: apply fn to result.draws, or run again")
        if (count := len(jax.tree.leaves(draws)[0])) < quantiles.needed(levels):
            outermost = levels.flat[abs(levels - 0.5).argmax()]
            raise ValueError(
                f"{count:,} draws cannot support a quantile as far out as {outermost:g}: run again with "
                f"num_draws, and an ESS, of at least {quantiles.needed(levels):,}"
            )
        blocks = np.array_split(places, min(len(places) * count // _NUMBERS + 1, len(places)))
        found = [quantiles.of_columns(self._columns(block), self._owners, levels.ravel()) for block in blocks]
        value, stderr = np.concatenate(found, axis=-1).reshape(2, *levels.shape, -1)
        return value, stderr

    def quantiles(self, probabilities: Any) -> tuple[PyTree, PyTree]:
        """Quantiles of what was averaged, and their Monte Carlo errors. They come from the draws alone.

        Both are pytrees like `mean`, with a leading axis if `probabilities` is a list.

        Raises:
            ValueError: for a probability outside (0, 1), or one that leaves fewer than five draws beyond it, or
                fewer than four independent ones. If that holds for only some quantities, their errors are infinite.
        """
        layout = Layout.of(self.mean)
        value, stderr = self._quantiles(probabilities, np.arange(layout.size))
        quantiles.check_bounded(np.asarray(probabilities), stderr.reshape(-1, layout.size))
        return layout.unflatten(value), layout.unflatten(stderr)

    def _interval(self, places: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray] | None:
        """The ends and their errors at these places, or None if the draws cannot give them. By default, at all."""
        places = np.arange(Layout.of(self.mean).size) if places is None else places
        if (draws := self._at_draws) is None or len(jax.tree.leaves(draws)[0]) < quantiles.needed(INTERVAL):
            return None
        return self._quantiles(INTERVAL, places) if len(places) else None

    def summary(self, max_rows: int | None = 50, *, var_names: str | Sequence[str] | None = None) -> Summary:
        """A table of the estimates: a string that a notebook shows as HTML.

        Args:
            max_rows: None shows every row.
            var_names: the variables to show, in this order. By default all, with a model's free variables first.
        """
        names, places = listing.names(self.mean, self._labels), listing.places(self.mean, self._labels, var_names)
        shown = places if max_rows is None else places[: checks.count("max_rows", max_rows, 0)]
        header = ["", "mean", "sd", "stderr", "ESS"]
        columns = [flat(tree)[shown] for tree in (self.mean, self.sd, self.stderr, self.ess)]
        lines = [
            [names[place], to_error(mean, stderr), f"{sd:#.3g}".rstrip("."), error_text(stderr), f"{ess:,.0f}"]
            for place, mean, sd, stderr, ess in zip(shown, *columns, strict=True)
        ]
        if (interval := self._interval(shown)) is not None:
            header += [f"{level:.0%}" for level in INTERVAL]
            for line, ends, errors in zip(lines, interval[0].T, interval[1].T, strict=True):
                line += map(to_error, ends, 3 * errors)
        footer = []
        if len(shown) < len(places):
            footer.append(f"... and {len(places) - len(shown):,} more: summary(max_rows=None) shows them all")
        if self.log_evidence is not None and (error := self.log_evidence_stderr) is not None:
            footer.append(f"log evidence {to_error(self.log_evidence, error)} +/- {error_text(error)}")
        footer += [*self._labels.get("notes", ()), *self.notes, *(f"Warning: {warning}" for warning in self.warnings)]
        counts = f"{self.num_replicates:,} replicates, {self.num_evaluations:,} evaluations"
        return table(f"{self.method} ({self.guarantee}): {counts}", header, lines, footer)

    def _posterior(self, num_chains: int, labels: dict[str, Any], discrete: Sites) -> Any:
        draws = self.draws if (parameters := self.parameters) is None else parameters | discrete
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
        return self._posterior(num_chains, self._labels | {"indexes": {}}, {})

    def to_arviz(
        self,
        *,
        log_likelihood: bool = True,
        posterior_predictive: bool = True,
        num_chains: int | None = None,
        key: jax.Array | None = None,
    ) -> Any:
        """An `InferenceData` under ArviZ 0.23, or a `DataTree` under ArviZ 1. It needs the arviz extra.

        It holds the posterior, with draws of any discrete variables that were summed out. A result that is fresh from a
        NumPyro or PyMC model adds the data, their pointwise log likelihood, and one new data set for each draw.

        Args:
            log_likelihood, posterior_predictive: False leaves that group out. Each has a number for every draw and
                observation.
            num_chains: as for `to_xarray`. By default 4, if that divides the draws.
            key: for the discrete variables and the new data. By default they are the same at each call.
        """
        arviz, count = need("arviz", "arviz", "to_arviz"), len(jax.tree.leaves(self.draws)[0])
        chains = dataset.chains_for(count, (1 if count % 4 else 4) if num_chains is None else num_chains)
        labels = self._labels | {"dims": self._labels.get("dims", {}) | self._labels.get("plates", {})}
        wanted = {"log_likelihood": log_likelihood, "posterior_predictive": posterior_predictive, "observed_data": True}
        found = {"posterior": self._discrete or {}, "constant_data": self._labels.get("constants", {})}
        found |= self._reported(key, [name for name, chosen in wanted.items() if chosen])
        groups = {"posterior": self._posterior(chains, labels, found.pop("posterior"))}
        for name, sites in found.items():
            if sites:
                groups[name] = dataset.build(sites, None if name.endswith("_data") else chains, labels, {})
        return dataset.gathered(arviz, groups)

    def _reported(self, key: jax.Array | None, wanted: list[str]) -> Groups:
        rng = np.random.default_rng(0) if key is None else random.generator(checks.key(key))
        if self._report is None or self._parameters is None:
            return {}
        with conventions(), in_precision_of(self.draws):
            return self._report(rng, self.draws, self._parameters, ["posterior", *wanted])

    def __getstate__(self) -> dict[str, Any]:
        """With the draws of every variable, and nothing that runs the model."""
        discrete = self._reported(None, [])["posterior"] if self._discrete is None else self._discrete
        return vars(self) | {"_parameters": self.parameters, "_discrete": discrete, **dict.fromkeys(_UNSAVED)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(
            {"_discrete": {}} | {_FIELDS[name]: value for name, value in state.items() if name in _FIELDS}
        )

    def save(self, path: PathLike) -> None:
        """Write a versioned .npz at exactly this path, in one step. `jaxsamplers.load` reads it."""
        state = self.__getstate__()
        files.write({name: state[field] for name, field in _SAVED.items()}, path)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


#: Each field by its name in a file. A pickle may use either name.
_SAVED = {
    "parameters" if field.name == "_parameters" else field.name: field.name
    for field in dataclasses.fields(Estimate)
    if field.name not in _UNSAVED
}
_FIELDS = _SAVED | {"_parameters": "_parameters"}


def from_saved(fields: dict[str, Any]) -> Estimate:
    return Estimate(**{_SAVED[name]: fields[name] for name in _SAVED if name in fields})

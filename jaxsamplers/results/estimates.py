"""The result of a batch."""

import collections
import dataclasses
import operator
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

import jaxsamplers
from jaxsamplers.base import checks
from jaxsamplers.base.errors import Doubt, code_of
from jaxsamplers.base.names import leaf_names, rows
from jaxsamplers.base.trees import PyTree
from jaxsamplers.results import dataset, files, listing
from jaxsamplers.results.archive import PathLike
from jaxsamplers.results.estimate import Estimate
from jaxsamplers.results.parameters import Sites
from jaxsamplers.results.summary import Summary, error_text, table

_AXIS = "data_set"
_NAMED = 5  # data sets, in a warning about several


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimates:
    """The fits of one model to many data sets. `estimate_many` makes these: the constructor is not public.

    `fits[i]` is the `Estimate` of data set i, with its own warnings and notes.

    Attributes:
        mean, sd, stderr, ess, draws, parameters, log_evidence, log_evidence_stderr, num_replicates, num_evaluations:
            as in an `Estimate`, with a leading axis for the data sets. One that has no answer has NaN.
        notes: on the whole batch.
        diagnostics: arrays such as "tuning_evaluations", and "alone" for the fits that took a call of `estimate`.
    """

    mean: PyTree
    sd: PyTree
    stderr: PyTree
    ess: PyTree
    log_evidence: np.ndarray
    log_evidence_stderr: np.ndarray
    draws: PyTree
    parameters: Sites | None
    num_replicates: np.ndarray
    num_evaluations: np.ndarray
    notes: tuple[str, ...]
    diagnostics: dict[str, Any]
    _values: PyTree  # of a plain `fn`, at the draws
    _owners: np.ndarray
    _labels: dict[str, Any]
    _warnings: dict[int, tuple[str, ...]]  # these two hold only the data sets that have some
    _notes: dict[int, tuple[str, ...]]

    def __len__(self) -> int:
        return len(self.log_evidence)

    def __getitem__(self, index: int) -> Estimate:
        if not -len(self) <= (index := operator.index(index)) < len(self):
            raise IndexError(f"there are {len(self):,} data sets, so {index} is out of range")

        def own(tree: PyTree) -> PyTree:
            return jax.tree.map(lambda leaf: leaf[index, ...], tree)

        index, evidence = index % len(self), float(self.log_evidence[index])
        return Estimate(
            **{
                name: own(getattr(self, name))
                for name in ("mean", "sd", "stderr", "ess", "draws", "_values", "_owners")
            },
            log_evidence=None if np.isnan(evidence) else evidence,
            log_evidence_stderr=None if np.isnan(evidence) else float(self.log_evidence_stderr[index]),
            method="restore",
            guarantee="regenerative",
            warnings=self._warnings.get(index, ()),
            num_replicates=int(self.num_replicates[index]),
            num_evaluations=int(self.num_evaluations[index]),
            notes=self._notes.get(index, ()),
            diagnostics={name: part[index].item() for name, part in self.diagnostics.items() if np.ndim(part)},
            _parameters=own(self.parameters),
            _labels=self._labels,
        )

    def __iter__(self) -> Iterator[Estimate]:
        return map(self.__getitem__, range(len(self)))

    @property
    def warned(self) -> np.ndarray:
        """For each data set, whether there is a reason to doubt its answer, or it has none."""
        return np.isin(np.arange(len(self)), list(self._warnings))

    @property
    def warnings(self) -> tuple[str, ...]:
        """One for each kind of warning, with the data sets that have it, and the text of the first."""
        kinds: dict[str, dict[int, str]] = collections.defaultdict(dict)
        for index in sorted(self._warnings):
            for warning in self._warnings[index]:
                kinds[code_of(warning)].setdefault(index, warning)
        found = []
        for code, texts in kinds.items():
            named = ", ".join(map(str, list(texts)[:_NAMED])) + ", ..." * (len(texts) > _NAMED)
            found.append(
                Doubt(code, f"{len(texts):,} of {len(self):,} data sets ({named}): {next(iter(texts.values()))}")
            )
        return tuple(found)

    def summary(self, max_rows: int | None = 50, *, var_names: str | Sequence[str] | None = None) -> Summary:
        """A table of how each quantity's mean varies over the data sets. The arguments are those of an `Estimate`'s."""
        first = self[0].mean
        names, places = listing.names(first, self._labels), listing.places(first, self._labels, var_names)
        shown = places if max_rows is None else places[: checks.count("max_rows", max_rows, 0)]
        answered = self.num_replicates > 0
        mean, sd, stderr, ess = (
            rows(tree)[answered][:, shown].T for tree in (self.mean, self.sd, self.stderr, self.ess)
        )
        lines = [
            [
                names[place],
                *(f"{value:.4g}" for value in np.quantile(mean[row], [0, 0.5, 1])),
                f"{np.median(sd[row]):.3g}",
                error_text(np.median(stderr[row])),
                f"{np.fmin.reduce(ess[row]):,.0f}",
            ]
            for row, place in enumerate(shown if answered.any() else ())
        ]
        footer = [f"... and {len(places) - len(shown):,} more: summary(max_rows=None) shows them all"] * (
            len(shown) < len(places)
        )
        footer += [*self._labels.get("notes", ()), *self.notes, *(f"Warning: {warning}" for warning in self.warnings)]
        header = ["", "least mean", "median mean", "greatest mean", "median sd", "median stderr", "least ESS"]
        return table(f"{len(self):,} data sets, {self.warned.sum():,} warned", header, lines, footer)

    def to_xarray(self) -> Any:
        """The draws as an `xarray.Dataset` over (chain, draw, data_set). It needs the xarray extra.

        It holds `parameters` where there are any. The evidence, its error and `warned` are coordinates along data_set.
        """
        draws = jax.tree.map(
            lambda leaf: leaf.swapaxes(0, 1), self.draws if self.parameters is None else self.parameters
        )
        dims = {name: (_AXIS, *self._labels.get("dims", {}).get(name, ())) for name in leaf_names(draws)}
        labels = self._labels | {"dims": dims, "indexes": {}}
        attributes = {"inference_library": "jaxsamplers", "inference_library_version": jaxsamplers.__version__}
        found = dataset.build(draws, dataset.chains_for(self._owners.shape[1], 1), labels, attributes)
        return found.assign_coords(
            {name: (_AXIS, getattr(self, name)) for name in ("log_evidence", "log_evidence_stderr", "warned")}
        )

    def save(self, path: PathLike) -> None:
        """Write a versioned .npz at exactly this path, in one step. `jaxsamplers.load` reads it."""
        coded = {index: [(code_of(text), str(text)) for text in texts] for index, texts in self._warnings.items()}
        files.write(vars(self) | {"_warnings": coded, "warnings": ()}, path)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def from_saved(fields: dict[str, Any]) -> Estimates:
    warnings = {index: tuple(Doubt(*pair) for pair in pairs) for index, pairs in fields["_warnings"].items()}
    fields = fields | {"_warnings": warnings}
    return Estimates(**{field.name: fields[field.name] for field in dataclasses.fields(Estimates)})

"""The result of a run."""

import dataclasses
from typing import Any, Literal, TypeAlias

from jaxsamplers.base.trees import PyTree
from jaxsamplers.results import dataset
from jaxsamplers.results.archive import PathLike
from jaxsamplers.results.summary import Summary, summarise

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
        warnings: reasons to doubt the answer.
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
    _labels: dict[str, Any] = dataclasses.field(default_factory=dict)  # of the parameters' axes

    def summary(self, max_rows: int | None = 50) -> Summary:
        """A table of the estimates: a string that a notebook shows as HTML. None shows every row."""
        return summarise(self, max_rows)

    def to_xarray(self, *, num_chains: int = 1) -> Any:
        """The draws as an `xarray.Dataset` over (chain, draw), which ArviZ reads. It needs the xarray extra.

        It holds `parameters` where there are any. `num_chains` cuts the draws into that many consecutive blocks,
        for diagnostics that compare chains.
        """
        return dataset.to_xarray(self, num_chains)

    def save(self, path: PathLike) -> None:
        """Write a versioned .npz at exactly this path, in one step. `jaxsamplers.load` reads it."""
        from jaxsamplers.results import files

        files.save(self, path)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

"""What a batch has found so far, and what each data set needs next. Hosts exchange it, and a checkpoint holds it."""

import dataclasses
import enum
from typing import Any

import jax
import numpy as np

from jaxsamplers.base.errors import Doubt
from jaxsamplers.base.names import flat, rows
from jaxsamplers.base.trees import float_dtype
from jaxsamplers.results.archive import Archive
from jaxsamplers.results.estimate import Estimate
from jaxsamplers.results.structure import Reader, Writer

COUNTS = ("num_replicates", "num_evaluations", "tuning_evaluations", "climbs", "levels", "rung")


class Need(enum.IntEnum):
    BATCH = 0
    FLOAT64 = 1
    ESTIMATE = 2
    NOTHING = 3


class Rung(enum.IntEnum):
    """What gave a data set its answer."""

    FAILED = 0
    IMPORTANCE = 1
    ANNEALING = 2
    ESTIMATE = 3


@dataclasses.dataclass
class Ledger:
    """Each column has a leading axis for the data sets. The dicts hold only those that have an entry."""

    columns: dict[str, np.ndarray]
    warnings: dict[int, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    notes: dict[int, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    starts: dict[int, np.ndarray] = dataclasses.field(default_factory=dict)  # for `estimate`: a start, and then leads

    @classmethod
    def blank(cls, count: int, dimension: int, quantities: int, draws: int, *, has_fn: bool) -> "Ledger":
        columns: dict[str, np.ndarray] = {
            name: np.full((count, quantities), np.nan) for name in ("mean", "sd", "stderr", "ess")
        }
        columns |= {name: np.full(count, np.nan) for name in ("log_evidence", "log_evidence_stderr")}
        columns |= {name: np.zeros(count, np.int64) for name in (*COUNTS, "need")}
        for name, size in (("draws", dimension), ("values", quantities * has_fn)):
            columns[name] = np.full((count, draws, size), np.nan, float_dtype())
        return cls(columns | {"owners": np.zeros((count, draws), np.int32)})

    def needing(self, need: Need, among: np.ndarray) -> np.ndarray:
        return among[self.columns["need"][among] == need]

    def enter(self, members: Any, **columns: Any) -> None:
        for name, values in columns.items():
            if (column := self.columns[name]).size:
                if column.dtype == np.float32 and values.dtype == np.float64:  # A data set has needed float64.
                    column = self.columns[name] = column.astype(np.float64)
                column[members] = values

    def fail(self, member: int, cause: str) -> None:
        self.enter(member, need=Need.NOTHING, rung=Rung.FAILED)
        self.warnings[member] = (Doubt("failed", cause),)

    def adopt(self, member: int, result: Estimate) -> None:
        """The answer of `estimate`. Its draws may be more than are kept."""
        slots = self.columns["owners"].shape[1]
        if slots:
            assert result._owners is not None
            values = result._at_draws if result._parameters is None else result.parameters
            dtype = jax.tree.leaves(result.draws)[0].dtype
            chosen = np.linspace(0, len(result._owners) - 1, slots).astype(int)
            draws, kept = (rows(tree)[chosen].astype(dtype) for tree in (result.draws, values))
            self.enter(member, draws=draws, values=kept, owners=result._owners[chosen])
        self.enter(member, **{name: flat(getattr(result, name)) for name in ("mean", "sd", "stderr", "ess")})
        if result.log_evidence is not None:
            self.enter(member, log_evidence=result.log_evidence, log_evidence_stderr=result.log_evidence_stderr)
        spent = self.columns["tuning_evaluations"][member] + result.diagnostics["tuning_evaluations"]
        self.enter(member, num_replicates=result.num_replicates, num_evaluations=result.num_evaluations)
        self.enter(
            member,
            tuning_evaluations=spent,
            climbs=result.diagnostics["climbs"],
            levels=result.diagnostics.get("levels", 0),
        )
        self.enter(member, need=Need.NOTHING, rung=Rung.ESTIMATE)
        self.notes[member] = (*self.notes.get(member, ()), *result.notes)
        self.warnings |= {member: result.warnings} if result.warnings else {}
        self.starts.pop(member, None)

    def written_over(self, base: Archive, members: np.ndarray | None = None) -> Archive:
        """A copy of `base` with these data sets added. By default, all that have been begun."""
        members = np.flatnonzero(self.columns["need"] != Need.BATCH) if members is None else members
        chosen, arrays = set(members.tolist()), dict(base.arrays)
        content: dict[str, Any] = {
            "members": members,
            "columns": {n: part[members] for n, part in self.columns.items()},
        }
        for name in ("warnings", "notes", "starts"):
            content[name] = {member: entry for member, entry in getattr(self, name).items() if member in chosen}
        header = {"replicates": len(members), "num_draws": self.columns["owners"].shape[1]}
        return Archive(
            base.header | header | {"ledger": Writer(arrays, exact=True).describe(content, "ledger")}, arrays
        )

    def read(self, saved: Archive) -> None:
        """Take in what `written_over` wrote."""
        content = Reader(saved.arrays, exact=True).rebuild(saved.header["ledger"])
        self.enter(content["members"], **content["columns"])
        for name in ("warnings", "notes", "starts"):
            getattr(self, name).update(content[name])

"""What a race records of each method and each run."""

import dataclasses

#: The ESS that each run of a method aims at, as a share of the one asked for.
SHARES = (1 / 16, 1 / 4, 1.0)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Run:
    """One timed answer. Its lists have an entry for each quantity. A `cold` run's seconds include compiling."""

    target_ess: float
    cold: bool
    seconds: float
    evaluations: int
    mean: list[float]
    sd: list[float]
    stderr: list[float]
    log_evidence: float | None = None
    log_evidence_stderr: float | None = None
    warnings: list[str]


@dataclasses.dataclass
class Entry:
    """A method, the runs that it has finished, and why it stopped if it did not finish them all."""

    method: str
    runs: list[Run] = dataclasses.field(default_factory=list)
    failure: str | None = None

    @property
    def longest(self) -> Run:
        """The run of the largest ESS, timed without compiling if it has been."""
        return max(self.runs, key=lambda run: (run.target_ess, not run.cold))


@dataclasses.dataclass
class Race:
    """The entries so far, with the names of the quantities and their exact means if the model gives any."""

    settings: dict[str, object]
    entries: list[Entry] = dataclasses.field(default_factory=list)
    quantities: list[str] = dataclasses.field(default_factory=list)
    exact_mean: list[float] | None = None

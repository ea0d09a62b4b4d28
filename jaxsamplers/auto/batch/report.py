"""From a finished ledger to the result."""

import numpy as np

from jaxsamplers.auto.batch.ledger import Ledger, Rung
from jaxsamplers.auto.batch.model import Subject
from jaxsamplers.auto.batch.waves import Traffic
from jaxsamplers.base.trees import Layout
from jaxsamplers.results.estimates import Estimates
from jaxsamplers.results.parameters import Constrain

_WAYS = {
    Rung.IMPORTANCE: "by importance sampling",
    Rung.ANNEALING: "by annealing",
    Rung.ESTIMATE: "by a call of estimate",
    Rung.FAILED: "with no answer",
}


def estimates(ledger: Ledger, subject: Subject, values: Layout, traffic: Traffic, notes: tuple[str, ...]) -> Estimates:
    columns = ledger.columns
    counts = np.bincount(columns["rung"], minlength=len(Rung))
    notes = (
        "Fits: " + ", ".join(f"{counts[rung]:,} {way}" for rung, way in _WAYS.items() if counts[rung]) + ".",
        *notes,
    )
    if subject.dropped:
        notes += (f"{', '.join(subject.dropped)} has another shape in each data set, and was left out.",)
    diagnostics = {name: columns[name] for name in ("tuning_evaluations", "climbs", "levels")} | {
        "smallest_basin": np.minimum(3 / np.maximum(columns["climbs"], 1), 1.0),
        "alone": columns["rung"] == Rung.ESTIMATE,
        "round_trips": traffic.calls,
        "lane_use": traffic.used / traffic.slots if traffic.slots else np.nan,
    }
    kept = None if subject.fn is None else values.unflatten(columns["values"])
    return Estimates(
        **{name: values.unflatten(columns[name]) for name in ("mean", "sd", "stderr", "ess")},
        **{
            name: columns[name] for name in ("log_evidence", "log_evidence_stderr", "num_replicates", "num_evaluations")
        },
        draws=subject.layout.unflatten(columns["draws"]),
        parameters=kept if isinstance(subject.fn, Constrain) else None,
        notes=notes,
        diagnostics=diagnostics,
        _values=None if isinstance(subject.fn, Constrain) else kept,
        _owners=columns["owners"],
        _labels=subject.labels,
        _warnings=ledger.warnings,
        _notes=ledger.notes,
    )

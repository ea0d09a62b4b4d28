"""The error, speed and agreement of a race's runs."""

import dataclasses
import itertools
import math
from typing import Any

import numpy as np
from scipy import special

from jaxsamplers.cli.race.records import Entry, Race, Run

#: The chance that two right answers with right error bars are said to differ.
_FALSE_ALARM = 0.001
_ROUNDING = 1e-12  # A quantity whose sd is under this share of its mean is a constant.


def scored(race: Race) -> dict[str, Any]:
    """Everything that is reported, as dicts and lists."""
    answered = [entry for entry in race.entries if entry.runs]
    answers = {entry.method: _answer(entry.longest) for entry in answered}
    if race.exact_mean is not None:
        answers["exact"] = np.array([race.exact_mean, np.zeros(len(race.exact_mean))])
    varies = np.any([_varies(entry.longest) for entry in answered], axis=0)
    names = np.array(race.quantities)[varies] if answered else np.array([])
    methods = {}
    for entry in race.entries:
        others = [answer for name, answer in answers.items() if name != entry.method]
        reference = answers["exact"][0] if "exact" in answers else _pooled(others)
        methods[entry.method] = _summary(entry, reference)
    agreement = [
        {"first": first, "second": second} | _agreement(answers[first][:, varies], answers[second][:, varies], names)
        for first, second in itertools.combinations(answers, 2)
        if len(names)
    ]
    known = {"quantities": race.quantities, "exact_mean": race.exact_mean}
    return race.settings | known | {"methods": methods, "agreement": agreement}


def _answer(run: Run) -> np.ndarray:
    return np.array([run.mean, run.stderr])


def _varies(run: Run) -> np.ndarray:
    """A NaN is no constant, so that it shows."""
    return ~(np.array(run.sd) <= _ROUNDING * np.abs(run.mean))


def _pooled(answers: list[np.ndarray]) -> np.ndarray | None:
    """The means weighted by their precisions, 1 / stderr². An answer with no error bar has no weight."""
    if not answers:
        return None
    means, stderrs = np.stack(answers, axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        weights = np.where(stderrs > 0, stderrs**-2.0, 0.0)
        return np.nansum(weights * means, axis=0) / weights.sum(axis=0)


def _summary(entry: Entry, reference: np.ndarray | None) -> dict[str, Any]:
    runs = [dataclasses.asdict(run) | _measures(run, reference) for run in entry.runs]
    longest = runs[entry.runs.index(entry.longest)] if runs else {}
    warm = bool(runs) and not entry.longest.cold
    return {
        "failure": entry.failure,
        "cold_seconds": next((run.seconds for run in entry.runs if run.cold), None),
        "seconds": longest["seconds"] if warm else None,
        "ess_per_second": longest["ess"] / longest["seconds"] if warm and longest["seconds"] else None,
        **{name: longest.get(name) for name in ("ess", "error", "stated_error", "log_evidence", "log_evidence_stderr")},
        "warnings": longest.get("warnings", []),
        "runs": runs,
    }


def _measures(run: Run, reference: np.ndarray | None) -> dict[str, float]:
    """The least ESS, and the root mean squares over the quantities of (mean - reference) / sd and of stderr / sd."""
    if not (varies := _varies(run)).any():
        return dict.fromkeys(("ess", "error", "stated_error"), math.nan)
    mean, sd, stderr = np.array([run.mean, run.sd, run.stderr])[:, varies]
    known = np.full(len(mean), np.nan) if reference is None else reference[varies]
    with np.errstate(divide="ignore", invalid="ignore"):
        return {
            "ess": float(np.min((sd / stderr) ** 2)),
            "error": _root_mean_square(((mean - known) / sd)[~np.isnan(known)]),
            "stated_error": _root_mean_square(stderr / sd),
        }


def _root_mean_square(values: np.ndarray) -> float:
    return math.sqrt(np.mean(values**2)) if len(values) else math.nan


def _agreement(first: np.ndarray, second: np.ndarray, names: np.ndarray) -> dict[str, Any]:
    """The largest difference of two answers in its standard errors, against Bonferroni's bound. NaN disagrees."""
    with np.errstate(divide="ignore", invalid="ignore"):
        z = np.where(first[0] == second[0], 0.0, abs(first[0] - second[0]) / np.hypot(first[1], second[1]))
    worst, bound = z.argmax(), -float(special.ndtri(_FALSE_ALARM / (2 * len(z))))
    return {
        "largest_z": float(z[worst]),
        "quantity": str(names[worst]),
        "bound": bound,
        "agree": bool(z[worst] < bound),
    }

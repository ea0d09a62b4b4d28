"""Comparing models by their evidence."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from scipy.special import softmax

from jaxsamplers.base.errors import Doubt, announce, code_of
from jaxsamplers.results import summary
from jaxsamplers.results.estimate import Estimate
from jaxsamplers.results.summary import Summary

_HEADER = ("", "log evidence", "log Bayes factor", "stderr", "probability", "stderr")


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """Dicts by the models' names, the best first. The errors are those of Monte Carlo alone.

    Attributes:
        log_bayes_factor, stderr: each model's log evidence less the best one's.
        probability, probability_stderr: its share of the evidence, which is its probability at equal prior odds.
        log_evidence: as each result gave it.
        warnings: reasons to doubt the table.
    """

    log_bayes_factor: dict[str, float]
    stderr: dict[str, float]
    probability: dict[str, float]
    probability_stderr: dict[str, float]
    log_evidence: dict[str, float]
    warnings: tuple[str, ...]

    def summary(self) -> Summary:
        rows = [
            (
                str(name),
                f"{self.log_evidence[name]:.2f}",
                summary.to_error(factor, self.stderr[name]),
                summary.error_text(self.stderr[name]),
                f"{self.probability[name]:.3g}",
                summary.error_text(self.probability_stderr[name]),
            )
            for name, factor in self.log_bayes_factor.items()
        ]
        title = f"{len(rows)} models, against the best and at equal prior odds"
        return summary.table(title, _HEADER, rows, [f"Warning: {warning}" for warning in self.warnings])

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def compare(results: Mapping[str, Estimate]) -> Comparison:
    """Bayes factors and model probabilities, with their Monte Carlo errors.

    The models must describe the same data. Give each run a key of its own, since the errors are taken as independent.

    Args:
        results: two or more, by name.

    Raises:
        TypeError, ValueError: for fewer than two results, or one that has no evidence.
    """
    if not isinstance(results, Mapping):
        raise TypeError(f'results must be a dict such as {{"first": result, ...}}, not {type(results).__name__}')
    if len(results) < 2:
        raise ValueError(f"compare needs at least two models, but was given {len(results)}")
    found, warnings = {}, []
    for name, result in results.items():
        if not isinstance(result, Estimate):
            raise TypeError(f"{name!r} must be what estimate or load returns, not {type(result).__name__}")
        if result.log_evidence is None or not np.isfinite(result.log_evidence):
            raise ValueError(f'{name!r} has no evidence, as {result.method} gave none: estimate it with method="auto"')
        found[name] = result.log_evidence, result.log_evidence_stderr
        warnings += [Doubt(code_of(warning), f"{name}: {warning}") for warning in result.warnings]
        if improper := result._labels.get("improper"):
            text = (
                f"{name}: the prior of {', '.join(improper)} is improper. Unless a factor in the model normalises it, "
                "the evidence has an arbitrary constant, and the Bayes factors mean nothing."
            )
            warnings.append(Doubt("improper", text))
        for site, reason in result._labels.get("unnormalised", {}).items():
            text = f"{name}: the prior of {site} does not have mass 1, since {reason}. The evidence includes that mass."
            warnings.append(Doubt("unnormalised", text))
    announce(warnings)
    names = sorted(found, key=lambda name: -found[name][0])
    logs, errors = np.array([found[name] for name in names], np.float64).T
    shares, others = softmax(logs), 1 - np.eye(len(names))
    # A share's slope in its own log evidence is p (1 - p). The others' sum keeps that when p rounds to 1.
    share_errors = shares * np.sqrt((others @ shares * errors) ** 2 + others @ (shares * errors) ** 2)
    columns = logs - logs[0], np.hypot(errors, errors[0]) * others[0], shares, share_errors, logs
    factor, stderr, share, share_stderr, log = (dict(zip(names, column.tolist(), strict=True)) for column in columns)
    return Comparison(factor, stderr, share, share_stderr, log, tuple(warnings))

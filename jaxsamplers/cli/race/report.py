"""A scored race as a table, as JSON and as a picture."""

import json
import math
from pathlib import Path
from typing import Any

from jaxsamplers.results.extras import need
from jaxsamplers.results.summary import error_text, table, to_error

_COLUMNS = {
    "cold_seconds": "cold s",
    "seconds": "compiled s",
    "ess": "ESS",
    "ess_per_second": "ESS/s",
    "error": "error",
    "stated_error": "stated error",
}


def as_json(scores: dict[str, Any]) -> str:
    """Strict JSON, with null for a number that is not finite."""
    return json.dumps(json.loads(json.dumps(scores), parse_constant=lambda _: None), indent=1, allow_nan=False)


def as_table(scores: dict[str, Any]) -> str:
    methods = scores["methods"]
    lines = [[name, *(_number(row[key]) for key in _COLUMNS), _evidence(row)] for name, row in methods.items()]
    footer = [f"Errors are in posterior sds, from {_reference(scores)}."]
    footer += [
        f"{pair['first']} and {pair['second']} {'agree' if pair['agree'] else 'DIFFER'}: at most "
        f"{pair['largest_z']:.1f} standard errors apart, at {pair['quantity']}, where {pair['bound']:.1f} is allowed."
        for pair in scores["agreement"]
    ]
    for name, row in methods.items():
        footer += [f"Warning from {name}: {warning}" for warning in row["warnings"]]
        footer += [f"{name} did not finish: {row['failure']}"] * (row["failure"] is not None)
    title = f"{scores['target']}, to an ESS of {scores['target_ess']:,.0f} in {scores['precision']}"
    return table(title, ["", *_COLUMNS.values(), "log evidence"], lines, footer)


def _reference(scores: dict[str, Any]) -> str:
    return "the other methods' pooled means" if scores["exact_mean"] is None else "the exact means"


def _number(value: float | None) -> str:
    if value is None or math.isnan(value):
        return "-"
    return f"{value:,.0f}" if value >= 100 else f"{value:#.3g}"


def _evidence(row: dict[str, Any]) -> str:
    value, stderr = row["log_evidence"], row["log_evidence_stderr"]
    return "-" if value is None or stderr is None else f"{to_error(value, stderr)} +/- {error_text(stderr)}"


def draw(scores: dict[str, Any], path: Path) -> None:
    """Error against time on the left, and ESS a second on the right."""
    figure = need("matplotlib.figure", "plots", "the plot").Figure(figsize=(10, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    for index, (name, row) in enumerate(scores["methods"].items()):
        colour, runs = f"C{index}", sorted(row["runs"], key=lambda run: run["target_ess"])
        warm, cold = ([run for run in runs if run["cold"] == wanted] for wanted in (False, True))
        for chosen, measure, style in (
            (warm, "error", "o-"),
            (warm, "stated_error", ".:"),
            (cold, "stated_error", "x"),
        ):
            left.plot([run["seconds"] for run in chosen], [run[measure] for run in chosen], style, color=colour)
        rate = row["ess_per_second"]
        bar = right.barh(name, rate if rate is not None and math.isfinite(rate) else 0.0, color=colour)
        right.bar_label(bar, ["no answer" if rate is None else _number(rate)], padding=3)
    for style, label in (("o-", f"from {_reference(scores)}"), (".:", "stated"), ("x", "stated, with compiling")):
        left.plot([], [], style, color="grey", label=label)
    left.set(xscale="log", yscale="log", xlabel="seconds, with tuning", ylabel="error of the means, in posterior sds")
    left.legend(frameon=False, fontsize="small")
    right.set(xlabel="least ESS a second, compiled")
    right.margins(x=0.2)
    right.invert_yaxis()
    for axes in (left, right):
        axes.spines[["top", "right"]].set_visible(False)
    figure.suptitle(scores["target"], parse_math=False)
    figure.savefig(path, dpi=120)

"""An estimate as a table, in text and in HTML."""

import html
import math
import textwrap
from typing import TYPE_CHECKING

from jaxsamplers.base import checks
from jaxsamplers.base.names import element_names, flat

if TYPE_CHECKING:
    from jaxsamplers.results.estimate import Estimate

_HEADER = ("", "mean", "sd", "stderr", "ESS")
_WIDTH = 100


class Summary(str):
    """Text that shows without quotes at a prompt, and as a table in a notebook."""

    markup: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.markup


def summarise(result: "Estimate", max_rows: int | None) -> Summary:
    """Lay out the estimates, the evidence, the notes and the warnings."""
    names = element_names(result.mean)
    shown = names if max_rows is None else names[: checks.count("max_rows", max_rows, 0)]
    columns = map(flat, (result.mean, result.sd, result.stderr, result.ess))
    rows = [
        (name, _to_error(mean, stderr), f"{sd:#.3g}".rstrip("."), _error(stderr), f"{ess:,.0f}")
        for name, mean, sd, stderr, ess in zip(shown, *columns, strict=False)
    ]
    title = (
        f"{result.method} ({result.guarantee}): {result.num_replicates:,} replicates, "
        f"{result.num_evaluations:,} evaluations"
    )
    footer = []
    if len(shown) < len(names):
        footer.append(f"... and {len(names) - len(shown):,} more: summary(max_rows=None) shows them all")
    if result.log_evidence is not None and result.log_evidence_stderr is not None:
        error = result.log_evidence_stderr
        footer.append(f"log evidence {_to_error(result.log_evidence, error)} +/- {_error(error)}")
    footer += [*result.notes, *(f"Warning: {warning}" for warning in result.warnings)]
    summary = Summary(_text(title, rows, footer))
    summary.markup = _markup(title, rows, footer)
    return summary


def _error(stderr: float) -> str:
    return f"{stderr:#.2g}".rstrip(".")


def _to_error(value: float, error: float) -> str:
    """Write a value to the second significant digit of its error."""
    if not (math.isfinite(value) and math.isfinite(error) and error > 0):
        return f"{value:.6g}"
    decimals = 1 - math.floor(math.log10(error))
    if -4 <= decimals <= 8:
        return f"{value:.{max(decimals, 0)}f}"
    return f"{value:.{min(max(math.floor(math.log10(abs(value) or error)) + decimals, 1), 15)}e}"


def _text(title: str, rows: list[tuple[str, str, str, str, str]], footer: list[str]) -> str:
    widths = [max(map(len, column)) for column in zip(_HEADER, *rows, strict=True)]
    table = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in (_HEADER, *rows)]
    wrapped = [textwrap.fill(line, _WIDTH, subsequent_indent="  ") for line in footer]
    return "\n".join([title, "", *table, "", *wrapped]).rstrip()


def _markup(title: str, rows: list[tuple[str, str, str, str, str]], footer: list[str]) -> str:
    def line(tag: str, cells: tuple[str, ...]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(line("td", row) for row in rows)
    return (
        f"<div><p><b>{html.escape(title)}</b></p>"
        f"<table><thead>{line('th', _HEADER)}</thead><tbody>{body}</tbody></table>"
        + "".join(f"<p>{html.escape(text)}</p>" for text in footer)
        + "</div>"
    )

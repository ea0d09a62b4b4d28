"""Estimates as a table, in text and in HTML."""

import html
import math
import textwrap
from collections.abc import Sequence

_WIDTH = 100


class Summary(str):
    """Text that shows without quotes at a prompt, and as a table in a notebook."""

    markup: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.markup


def table(title: str, header: Sequence[str], rows: Sequence[Sequence[str]], footer: list[str]) -> Summary:
    summary = Summary(_text(title, header, rows, footer))
    summary.markup = _markup(title, header, rows, footer)
    return summary


def error_text(stderr: float) -> str:
    return f"{stderr:#.2g}".rstrip(".")


def to_error(value: float, error: float) -> str:
    """Write a value to the second significant digit of its error."""
    if not (math.isfinite(value) and math.isfinite(error) and error > 0):
        return f"{value:.6g}"
    decimals = 1 - math.floor(math.log10(error))
    if -4 <= decimals <= 8:
        return f"{value:.{max(decimals, 0)}f}"
    return f"{value:.{min(max(math.floor(math.log10(abs(value) or error)) + decimals, 1), 15)}e}"


def _text(title: str, header: Sequence[str], rows: Sequence[Sequence[str]], footer: list[str]) -> str:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in (header, *rows)]
    wrapped = [textwrap.fill(line, _WIDTH, subsequent_indent="  ") for line in footer]
    return "\n".join([title, "", *lines, "", *wrapped]).rstrip()


def _markup(title: str, header: Sequence[str], rows: Sequence[Sequence[str]], footer: list[str]) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(line("td", row) for row in rows)
    return (
        f"<div><p><b>{html.escape(title)}</b></p>"
        f"<table><thead>{line('th', header)}</thead><tbody>{body}</tbody></table>"
        + "".join(f"<p>{html.escape(text)}</p>" for text in footer)
        + "</div>"
    )

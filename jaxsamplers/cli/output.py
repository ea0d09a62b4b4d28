"""What goes to standard output, and keeping everything else off it."""

import contextlib
import json
import math
import os
import sys
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxsamplers.base.errors import code_of
from jaxsamplers.base.trees import Layout
from jaxsamplers.results.comparison import Comparison
from jaxsamplers.results.estimate import INTERVAL, Estimate
from jaxsamplers.results.estimates import Estimates

_FIELDS = (
    "method guarantee mean sd stderr ess log_evidence log_evidence_stderr num_replicates num_evaluations warnings notes"
).split()


def render(result: Estimate | Estimates, as_json: bool) -> str:
    """A table, or strict JSON with all but the draws and the diagnostics that are arrays."""
    if not as_json:
        return result.summary().replace("summary(max_rows=None) shows", "--json shows")
    if isinstance(result, Estimates):
        content = {name: getattr(result, name) for name in (*_FIELDS[2:], "warned")}
        return json.dumps(_plain(content | {"warning_codes": list(map(code_of, result.warnings))}), allow_nan=False)
    content = {name: getattr(result, name) for name in _FIELDS}
    content["diagnostics"] = {name: value for name, value in result.diagnostics.items() if np.isscalar(value)}
    content["warning_codes"], content["interval"] = list(map(code_of, result.warnings)), None
    if (interval := result._interval()) is not None:
        value, stderr = ([Layout.of(result.mean).unflatten(row) for row in part] for part in interval)
        content["interval"] = {"probabilities": INTERVAL, "value": value, "stderr": stderr}
    return json.dumps(_plain(content), indent=1, allow_nan=False)


def render_comparison(table: Comparison, as_json: bool) -> str:
    return json.dumps(_plain(vars(table)), indent=1, allow_nan=False) if as_json else table.summary()


def _plain(value: Any) -> Any:
    """Pytrees as objects and lists, with null for a number that is not finite."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        value = value.tolist()
    if value is None or isinstance(value, int | float | str):
        return None if isinstance(value, float) and not math.isfinite(value) else value
    if isinstance(value, dict):
        return {str(name): _plain(item) for name, item in value.items()}
    if type(value) in (list, tuple):
        return list(map(_plain, value))
    children, _ = jax.tree.flatten_with_path(value, is_leaf=lambda item: item is not value)
    return {jax.tree_util.keystr(path, simple=True): _plain(child) for path, child in children}


@contextlib.contextmanager
def diverted(silent: bool) -> Iterator[None]:
    """Send whatever Python or a C library prints to standard error, or if `silent` to nowhere."""
    sys.stdout.flush()
    original = os.dup(1)
    with (
        open(os.devnull, "w", encoding="utf-8") as nowhere,
        contextlib.redirect_stdout(nowhere if silent else sys.stderr),
    ):
        os.dup2(nowhere.fileno() if silent else 2, 1)
        try:
            yield
        finally:
            os.dup2(original, 1)
            os.close(original)

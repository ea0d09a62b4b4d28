"""The benchmarks' harness keeps whatever was finished."""

import json
import sys
import types

import numpy as np

from benchmarks.__main__ import run
from benchmarks.harness import Table


def test_a_cell_may_be_nan_and_a_failure_loses_no_finished_table(tmp_path, monkeypatch, capsys):
    def tables(quick):
        first = Table("first", [{"a": np.nan, "b": np.float32(np.inf), "c": np.float64(0.5)}])
        return [first] if quick else [first, Table("second", [{"a": 1 / 0}])]

    monkeypatch.setitem(sys.modules, "benchmarks.bench_trial", types.SimpleNamespace(run=tables))
    assert run("trial", True, tmp_path)
    assert "| nan | inf | 0.5 |" in capsys.readouterr().out
    assert not run("trial", False, tmp_path)
    assert "ZeroDivisionError" in capsys.readouterr().err
    for name in ("trial.json", "trial-partial.json"):
        (table,) = json.loads((tmp_path / name).read_text())["tables"]
        assert table["rows"] == [{"a": "nan", "b": "inf", "c": 0.5}]

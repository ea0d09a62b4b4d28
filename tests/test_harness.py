"""The benchmarks' harness keeps whatever was finished, and the check of a device fails when it should."""

import json
import sys
import types

import numpy as np
import pytest

from benchmarks import bench_device, exact_checks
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


def answer(mean=1.0, stderr=0.01, log_evidence=0.0):
    fields = {"log_evidence": log_evidence, "log_evidence_stderr": 0.01, "warnings": ()}
    return types.SimpleNamespace(mean={"x": np.array([0.0, mean])}, stderr={"x": np.full(2, stderr)}, **fields)


@pytest.mark.parametrize(
    ("fields", "right"),
    [
        ({"mean": 1.03}, True),
        ({"mean": 1.06}, False),
        ({"mean": np.nan}, False),
        ({"stderr": 1.0}, False),
        ({"log_evidence": 0.06}, False),
    ],
)
def test_an_answer_is_right_only_if_it_is_near_and_precise(fields, right):
    assert exact_checks.judged([answer(**fields)], [[0.0, 1.0]], [0.0])["right"] is right


@pytest.mark.parametrize(
    ("broken", "stand_in", "kept"),
    [
        (None, None, 3),
        ("check", lambda key: {"right": False}, 3),
        ("check", lambda key: 1 / 0, 3),
        ("ours_on_batch", lambda *sizes: {"seconds": 1.0, "right": False}, 3),
        ("ours_on_model", lambda *sizes: 1 / 0, 2),
        ("nuts_on_model", lambda *sizes: 1 / 0, 3),
    ],
)
def test_a_device_fails_by_any_part_and_keeps_the_others(tmp_path, monkeypatch, capsys, broken, stand_in, kept):
    for name in ("ours_on_model", "nuts_on_model", "ours_on_batch", "nuts_on_batch"):
        monkeypatch.setattr(
            bench_device, name, stand_in if name == broken else lambda *sizes: {"seconds": 1.0, "right": True}
        )
    checks = {"first": stand_in if broken == "check" else lambda key: {"right": True}}
    monkeypatch.setattr(exact_checks, "CHECKS", checks | {"second": lambda key: {"answers": 1, "right": True}})
    assert run("device", True, tmp_path) == (broken is None)
    report = json.loads((tmp_path / ("device-partial.json" if broken else "device.json")).read_text())
    assert len(report["tables"]) == kept
    assert report["tables"][0]["rows"][1]["right"]
    assert f"Exact answers on {report['device']}" in capsys.readouterr().out


def test_a_part_is_stopped_in_time_for_those_after_it(monkeypatch, capsys):
    monkeypatch.setattr(bench_device, "SECONDS", bench_device.RESERVE + 0.01)
    parts = bench_device.Parts(2, quick=False)
    assert parts.run(bench_device.device) is None
    assert parts.failed == ["device"]
    assert "TimeoutExpired" in capsys.readouterr().err

import json
import time

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special

from jaxsamplers.cli import main
from jaxsamplers.cli.race import nuts, report, scores
from jaxsamplers.cli.race.records import Entry, Race, Run
from tests.exact import assert_mean, slow_but

SHAPES = np.array([3.0, 5.0])
# It serves the first method, ends the second's process, and holds up the third.
UNRELIABLE = """
import os, pathlib, time
with pathlib.Path(__file__).with_suffix(".count").open("a") as count:
    count.write(".")
    turn = count.tell()
print("reading the data")
if turn == 2:
    os._exit(9)
time.sleep(600 * (turn == 3))
initial_position, exact_mean = {"x": 0}, {"x": 3.0}
def logdensity(position):
    return -((position["x"] - 3) ** 2) / 2
"""


def entry(method, mean, stderr):
    """Two quantities with an sd of 2, and a constant."""
    answer = {"mean": [*mean, 7.0], "sd": [2.0, 2.0, 0.0], "stderr": [*stderr, 0.0], "warnings": []}
    timings = [(True, 5.0), (False, 2.0)]
    return Entry(method, [Run(target_ess=100, cold=cold, seconds=s, evaluations=1, **answer) for cold, s in timings])


def test_scores_follow_their_formulas():
    entries = [entry("a", [0, 0], [0.1, 0.2]), entry("b", [0, 0.2], [0.1, 0.1]), entry("c", [1, 0.2], [0.1, 0.1])]
    pooled = scores.scored(Race({}, entries, ["x", "y", "constant"]))
    row = pooled["methods"]["a"]
    found = [row[name] for name in ("cold_seconds", "seconds", "ess", "ess_per_second", "error", "stated_error")]
    np.testing.assert_allclose(found, [5, 2, 100, 50, np.hypot(0.5, 0.2) / 8**0.5, np.hypot(0.1, 0.2) / 8**0.5])
    verdicts = [(pair["first"], pair["second"], pair["quantity"], pair["agree"]) for pair in pooled["agreement"]]
    assert verdicts == [("a", "b", "y", True), ("a", "c", "x", False), ("b", "c", "x", False)]
    exact = scores.scored(Race({}, entries, ["x", "y", "constant"], [1.0, 0.2, 7.0]))
    assert exact["methods"]["c"]["error"] == 0
    assert [pair["agree"] for pair in exact["agreement"] if pair["second"] == "exact"] == [False, False, True]


def test_a_nan_and_a_failure_spoil_no_other_result(tmp_path):
    entries = [entry("a", [0, 0], [0.1, 0.1]), entry("b", [np.nan, 0], [np.nan, 0.1]), Entry("c", failure="it broke")]
    found = scores.scored(Race({"target": "m", "target_ess": 100, "precision": "float32"}, entries, ["x", "y", "c"]))
    saved, text = json.loads(report.as_json(found)), report.as_table(found)
    assert (saved["methods"]["a"]["ess"], saved["methods"]["b"]["ess"]) == (400, None)
    assert "a and b DIFFER" in text
    assert "c did not finish: it broke" in text
    report.draw(found, tmp_path / "race.png")
    assert (tmp_path / "race.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("precision", slow_but(["float32", "float64"], "float32"), indirect=True)
def test_nuts_reaches_each_ess_and_the_exact_mean(key, precision):
    problem = {"logdensity": lambda x, shapes: jnp.sum(shapes * x - jnp.exp(x)), "args": (pd.Series(SHAPES),)}
    runs = list(nuts.runs(key, problem | {"initial_position": np.zeros(2)}, 4000, time.process_time))
    assert [(run.target_ess, run.cold) for run in runs] == [(250, False), (1000, False), (4000, False), (4000, True)]
    assert all(np.min(np.divide(run.sd, run.stderr) ** 2) >= run.target_ess for run in runs)
    assert np.all(np.diff([run.seconds for run in runs]) > 0)
    assert_mean(runs[-1], special.digamma(SHAPES), max_stderr=0.011)


def test_an_unknown_method_is_refused_before_any_run(capsys, tmp_path):
    assert main(["race", "pumps", "--methods", "auto,hmc", "--out", str(tmp_path / "race")]) == 2
    assert "unknown method 'hmc'" in capsys.readouterr().err
    assert not (tmp_path / "race").exists()


@pytest.mark.slow
def test_a_crash_loses_no_finished_result(capfd, tmp_path):
    (model := tmp_path / "model.py").write_text(UNRELIABLE)
    status = main(["race", str(model), "--methods", "nuts,auto", "--x64", "--json", "--out", str(tmp_path)])
    out, errors = capfd.readouterr()
    saved = json.loads((tmp_path / "race.json").read_text())
    assert (status, json.loads(out), saved["precision"]) == (1, saved, "float64")
    assert "reading the data" in errors
    assert [row["failure"] for row in saved["methods"].values()] == [None, "its process ended with status 9"]
    assert [(pair["second"], pair["agree"]) for pair in saved["agreement"]] == [("exact", True)]
    assert (tmp_path / "race.png").is_file()

    assert main(["race", str(model), "--methods", "kkt", "--time-limit", "1", "--out", str(tmp_path)]) == 1
    assert "--time-limit of 1 s" in json.loads((tmp_path / "race.json").read_text())["methods"]["kkt"]["failure"]


@pytest.mark.slow
def test_a_mistake_in_the_file_is_reported_once_with_its_line(capfd, tmp_path):
    (model := tmp_path / "model.py").write_text("x = 1\ny = z\n")
    assert main(["race", str(model), "--out", str(tmp_path)]) == 2
    assert capfd.readouterr().err.count("model.py:2: NameError") == 1

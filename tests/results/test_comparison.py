import numpy as np
import pytest
from scipy.special import softmax

import jaxsamplers as js
from jaxsamplers.base.errors import Doubt
from tests.results.made_up import made_up


def model(log_evidence, error=0.01, **fields):
    return made_up(np.zeros(1), **{"log_evidence": log_evidence, "log_evidence_stderr": error, "warnings": ()} | fields)


def test_errors_match_a_simulation():
    logs, errors = np.array([-3.0, -1.0, -1.5]), np.array([0.02, 0.05, 0.03])
    table = js.compare(dict(zip("abc", map(model, logs, errors), strict=True)))
    assert table.log_bayes_factor == {"b": 0, "c": -0.5, "a": -2}
    tries = np.random.default_rng(0).normal(logs, errors, (100_000, 3))
    for found, values in ((table.stderr, tries - tries[:, [1]]), (table.probability_stderr, softmax(tries, axis=1))):
        np.testing.assert_allclose([found[name] for name in "abc"], values.std(axis=0), rtol=0.02)
    np.testing.assert_allclose([table.probability[name] for name in "abc"], softmax(logs))
    assert [line.split()[0] for line in repr(table).splitlines()[3:]] == ["b", "c", "a"]


def test_warnings_carry_over_and_an_improper_prior_is_one(tmp_path):
    model(0.0, warnings=(Doubt("heavy-tail", "Heavy."),), _labels={"improper": ("mu",)}).save(tmp_path / "a.npz")
    with pytest.warns(js.ReliabilityWarning):
        table = js.compare({"<a>": js.load(tmp_path / "a.npz"), "b": model(-900.0)})
    assert [warning.code for warning in table.warnings] == ["heavy-tail", "improper"]
    assert "&lt;a&gt;: the prior of mu" in table._repr_html_()


@pytest.mark.parametrize(
    ("results", "error", "words"),
    [
        ({"a": model(0.0)}, ValueError, "at least two"),
        ({"a": model(0.0), "b": model(None)}, ValueError, "'b' has no evidence"),
        ({"a": model(0.0), "b": 3}, TypeError, "'b' must be"),
        ([model(0.0), model(1.0)], TypeError, "must be a dict"),
    ],
)
def test_bad_input_is_named(results, error, words):
    with pytest.raises(error, match=words):
        js.compare(results)

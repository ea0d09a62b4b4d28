import numpy as np
import pytest

import jaxsamplers as js
from tests.results.made_up import made_up


def estimate(size=2):
    def tree(scalar, vector):
        return {"a<b": np.float64(scalar), "w": [np.full((1, size), vector)]}

    return js.Estimate(
        mean=tree(1234.56789, 2.5e-12),
        sd=tree(2.0, 1e-12),
        stderr=tree(0.02, 1e-14),
        ess=tree(1e4, 1e4),
        log_evidence=-35.25169,
        log_evidence_stderr=0.0042,
        draws=None,
        method="restore",
        guarantee="regenerative",
        warnings=("Be careful.",),
        num_replicates=12_000,
        num_evaluations=15_000,
        notes=("A note.",),
        diagnostics={},
    )


def test_text_rounds_each_mean_to_its_error():
    assert repr(estimate()).splitlines() == [
        "restore (regenerative): 12,000 replicates, 15,000 evaluations",
        "",
        "               mean        sd   stderr     ESS",
        "a<b        1234.568      2.00    0.020  10,000",
        "w.0[0,0]  2.500e-12  1.00e-12  1.0e-14  10,000",
        "w.0[0,1]  2.500e-12  1.00e-12  1.0e-14  10,000",
        "",
        "log evidence -35.2517 +/- 0.0042",
        "A note.",
        "Warning: Be careful.",
    ]


def test_html_is_an_escaped_table():
    markup = estimate()._repr_html_()
    assert markup.count("<tr>") == 4
    assert "a&lt;b" in markup
    assert "Warning: Be careful." in markup


def test_long_tables_are_cut_and_say_so():
    assert "and 51 more" in estimate(100).summary()
    assert "w.0[0,99]" in estimate(100).summary(max_rows=None)


def test_a_model_leads_with_its_free_variables_by_their_labels_and_takes_var_names():
    labels = {
        "order": ("sigma", "slope", "a_line"),
        "dims": {"slope": ("term",)},
        "coords": {"term": np.array(["urban", "age"])},
    }
    result = made_up({"a_line": np.zeros(60), "sigma": np.array(7.0), "slope": np.array([1.0, 2])}, _labels=labels)

    def shown(text):
        return [line.split()[:2] for line in text.split("\n\n")[1].splitlines()[1:]]

    assert shown(result.summary(4)) == [
        ["sigma", "7.0"],
        ["slope[urban]", "1.0"],
        ["slope[age]", "2.0"],
        ["a_line[0]", "0.0"],
    ]
    assert [name for name, _ in shown(result.summary(var_names=["slope", "sigma"]))] == [
        "slope[urban]",
        "slope[age]",
        "sigma",
    ]
    with pytest.raises(ValueError, match="'slop', which is not in the result: there are a_line, sigma, slope"):
        result.summary(var_names="slop")

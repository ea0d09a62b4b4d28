import numpy as np

import jaxsamplers as js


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

import io
import sys

import numpy as np
import pytest

import jaxsamplers as js
from jaxsamplers import kkt, plots
from tests.results.made_up import made_up

matplotlib = pytest.importorskip("matplotlib")


@pytest.fixture(autouse=True)
def _rendered():
    """Every figure must also draw without error."""
    matplotlib.use("agg")
    from matplotlib import pyplot

    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).savefig(io.BytesIO(), dpi=30)
    pyplot.close("all")


def test_marginals_are_densities_of_the_named_draws():
    draws = {
        "rate": np.random.default_rng(0).standard_cauchy((4000, 2)),
        "count": np.arange(4000) % 3,
        "one": np.full(4000, 0.5),
    }
    result = made_up(np.zeros(1), draws=draws)
    assert [ax.get_xlabel() for ax in plots.marginals(result)] == ["count", "one", "rate[0]", "rate[1]"]
    count, _, rate = plots.marginals(result, coordinates=["count", "rate"])
    np.testing.assert_allclose(count.patches[0].get_data().values, 1 / 3, atol=1e-3)
    assert rate.lines[1].get_xdata() == np.median(draws["rate"][:, 1])
    assert "further out" in rate.texts[0].get_text()


def test_marginals_say_when_they_leave_coordinates_out_and_prefer_parameters():
    assert "12 of 30" in plots.marginals(made_up(np.zeros(30)))[0].figure.get_suptitle()
    assert (
        plots.marginals(made_up({"sigma": np.ones(())}, _parameters={"sigma": np.ones(5)}))[0].get_xlabel() == "sigma"
    )


@pytest.mark.parametrize(("values", "style"), [([0, 1, 1, 5, 5], "steps-post"), ([0, 1, 2, 5, 4], "default")])
def test_each_tour_has_its_own_colour_and_a_marked_start(values, style):
    ax = plots.tours(js.restore.Path(np.array([0.0, 1, 2, 2, 3]), np.array(values), np.array([0, 0, 0, 1, 1])))
    assert [line.get_ydata().tolist() for line in ax.lines] == [values[:3], values[3:]]
    assert ax.lines[0].get_color() != ax.lines[1].get_color()
    assert ax.lines[0].get_drawstyle() == style
    assert ax.collections[0].get_offsets().tolist() == [[0, 0], [2, 5]]


def test_rate_quantiles_of_a_gaussian():
    draws, law = np.linspace(-3, 3, 100), js.distributions.gaussian(0.0)
    log_constant = np.log(2 * np.pi) / 2  # then C μ / p is 1
    ax = plots.rate_quantiles(lambda x: -(x**2) / 2, draws, regeneration=law, log_constant=log_constant, rate_bound=4)
    partial = (draws**2 - 1) / 2
    for line, rates in zip(ax.lines[:3], (partial + 1, np.maximum(partial, 0), np.maximum(-partial, 0)), strict=True):
        np.testing.assert_allclose(line.get_ydata(), np.sort(rates), atol=1e-5)


def test_meeting_times_show_every_pair_and_the_bound():
    meetings = np.arange(1.0, 201)
    result = made_up(np.zeros(1), diagnostics={"meeting_times": meetings, "lag": 500.0, "time_unit": "iterations"})
    histogram, bound = plots.meeting_times(result)
    assert sum(bar.get_height() for bar in histogram.patches) == 200
    times, values = bound.lines[0].get_data()
    np.testing.assert_allclose(values, (meetings > times[:, None]).mean(axis=1))
    assert bound.lines[1].get_label() == "within 1% after 198"


def test_coupled_paths_coincide_from_the_meeting():
    def chain(*values):
        return js.pdmp.Skeleton(
            times=np.arange(len(values)), positions=np.array(values), velocities=np.zeros(len(values))
        )

    first, second, meeting = plots.coupled_paths(
        js.unbiased.PairOfPaths(chain(9, 8, 7, 2, 3), chain(0, 2, 3), 2, 1)
    ).lines
    assert first.get_xydata()[-2:].tolist() == second.get_xydata()[-2:].tolist() == [[3, 2], [4, 3]]
    assert meeting.get_xdata()[0] == 3


def test_teleports_are_drawn_apart_from_steps():
    path = kkt.Path({"a": np.array([0.0, 1, 9, 8]), "b": np.arange(4.0)}, np.array([False, False, True, False]))
    ax = plots.teleports(path, coordinates=("a", "b"))
    assert ax.lines[1].get_xydata()[:2].tolist() == [[1, 1], [9, 2]]
    assert ax.collections[0].get_offsets().tolist() == [[9, 2]]


def test_smoothed_paths_show_some_draws_and_the_mean_of_all():
    result = made_up({"level": np.zeros((6, 2))})
    ax = plots.smoothed_paths(result, coordinates="level[1]", observations=np.ones(6), num_paths=3)
    assert len(ax.lines) == 5
    np.testing.assert_allclose(ax.lines[3].get_ydata(), result.draws["level"][..., 1].mean(axis=0), atol=1e-6)


@pytest.mark.parametrize(
    ("draw", "error", "words"),
    [
        (lambda result: plots.marginals(result, coordinates="y"), ValueError, "no coordinate is named 'y'"),
        (lambda result: plots.marginals(result, coordinates=2), ValueError, "at most 1"),
        (lambda result: plots.marginals(made_up(np.zeros(2), draws=np.zeros((0, 2)))), ValueError, "nothing to draw"),
        (plots.meeting_times, ValueError, "no meeting times"),
        (plots.tours, TypeError, "restore.record"),
        (lambda result: plots.smoothed_paths(result, observations=[1.0]), ValueError, "one for each time"),
    ],
)
def test_mistakes_are_named(draw, error, words):
    with pytest.raises(error, match=words):
        draw(made_up(np.zeros(2)))


def test_missing_matplotlib_names_the_extra(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "matplotlib.pyplot", None)
        with pytest.raises(ImportError, match=r"jaxsamplers\[plots\]"):
            plots.marginals(made_up(np.zeros(2)))


def test_intervals_show_the_quantiles_of_the_named_quantities():
    result = made_up(
        {"a": np.zeros(2), "b": np.zeros(())},
        draws={"a": np.zeros((401, 2)), "b": np.linspace(-2, 2, 401)},
        _owners=np.arange(401),
    )
    ax = plots.intervals(result, coordinates="b", probability=0.8)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["b"]
    np.testing.assert_allclose(ax.collections[0].get_segments()[0][:, 0], [-1.6, 1.6], atol=0.01)


def test_a_comparison_puts_the_best_model_first():
    results = {name: made_up(np.zeros(1), log_evidence=value, warnings=()) for name, value in (("a", -3), ("b", -1))}
    ax = plots.comparison(js.compare(results))
    assert [label.get_text() for label in ax.get_yticklabels()] == ["b", "a"]
    assert [bar.get_width() for bar in ax.patches] == [0, -2]


def test_a_models_pictures_follow_its_order_and_labels_and_show_a_constant():
    labels = {"order": ("slope", "corr"), "dims": {"slope": ("term",)}, "coords": {"term": np.array(["urban", "age"])}}
    rows = {"corr": 1 + np.resize([0, 2e-16], 400), "slope": np.random.default_rng(0).normal(size=(400, 2))}
    result = made_up({"corr": np.ones(()), "slope": np.zeros(2)}, _parameters=rows, _labels=labels)
    assert [panel.get_xlabel() for panel in plots.marginals(result)] == ["slope[urban]", "slope[age]", "corr"]
    assert [panel.get_xlabel() for panel in plots.marginals(result, coordinates=["slope[1]", "slope[urban]"])] == [
        "slope[age]",
        "slope[urban]",
    ]
    assert [label.get_text() for label in plots.intervals(result, var_names="slope").get_yticklabels()] == [
        "slope[urban]",
        "slope[age]",
    ]

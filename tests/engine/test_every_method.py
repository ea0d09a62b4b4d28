"""Each method starts on two devices from the command line, and is extended on one in this process."""

import runpy

import jax
import pytest

import jaxsamplers as js
from jaxsamplers.auto.run.methods import RECIPES
from tests.processes import ROOT, assert_same_answer, output, python

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxsamplers.ReliabilityWarning")]


def begin(model, folder, *options):
    files = ["--checkpoint", folder / "run.npz", "--out", folder / "out.npz"]
    with python("-m", "jaxsamplers", "run", model, "--devices", 2, "--lanes", 4, *files, *options) as process:
        output(process)
    return js.load(folder / "out.npz")


@pytest.mark.parametrize("method", [name for name in RECIPES if name != "auto"])
def test_estimate(method, tmp_path):
    model = ROOT / "tests/cli/gamma_model.py"
    parts = {
        name: value
        for name, value in runpy.run_path(str(model)).items()
        if name in ("logdensity", "initial_position", "args")
    }

    def estimate(count, **options):
        return js.estimate(jax.random.key(0), **parts, method=method, num_replicates=count, lanes=4, **options)

    assert_same_answer(begin(model, tmp_path, "--method", method, "--replicates", 13), estimate(13))
    assert_same_answer(estimate(35, checkpoint=tmp_path / "run.npz"), estimate(35))


def test_perfect_sample(tmp_path):
    path = ROOT / "tests/cli/hidden_model.py"
    model = runpy.run_path(str(path))["model"]

    def sample(count, **options):
        return js.perfect_sample(jax.random.key(0), model, num_draws=count, num_particles=32, lanes=4, **options)

    # The pilot is so large that XLA shares its sums among threads. So both runs tune in a process of the same kind.
    (tmp_path / "whole").mkdir()
    whole = begin(path, tmp_path / "whole", "--draws", 12, "--particles", 32)
    assert begin(path, tmp_path, "--draws", 5, "--particles", 32).num_replicates == 5
    extended = sample(12, checkpoint=tmp_path / "run.npz")
    assert extended.draws.shape == (12, 4)
    assert_same_answer(extended, whole)
    with pytest.raises(ValueError, match="another key"):
        js.perfect_sample(jax.random.key(1), model, num_draws=12, num_particles=32, checkpoint=tmp_path / "run.npz")

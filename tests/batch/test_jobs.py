"""A batch that is interrupted, or spread over devices and hosts, gives the same fits."""

import json
import runpy
import signal

import jax
import numpy as np
import pytest

import jaxsamplers as js
from jaxsamplers.auto.batch import waves
from jaxsamplers.engine.saving import interrupts
from tests.processes import free_address, handling, output, python

pytestmark = pytest.mark.slow

MODEL = """
import numpy as np
initial_position, readings = 0.0, (np.linspace(-3, 3, 4500),)
def logdensity(x, y):
    return -((x - y) ** 2) / 2
"""


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    (path := tmp_path_factory.mktemp("batch") / "model.py").write_text(MODEL)
    return path


@pytest.fixture(scope="module")
def fit(model):
    names = runpy.run_path(str(model))
    return lambda **options: js.estimate_many(
        jax.random.key(0), names["logdensity"], 0.0, **{"data": names["readings"]} | options
    )


def test_an_interrupted_batch_resumes_with_no_fit_lost(fit, tmp_path, monkeypatch):
    expected, path, run, sizes = fit(), tmp_path / "batch.npz", waves.Wave.run, []

    def interrupted(wave, *arguments):
        sizes.append(len(wave.members))
        if len(sizes) == 2:
            signal.raise_signal(signal.SIGINT)
        run(wave, *arguments)

    monkeypatch.setattr(interrupts, "_ECHO", 0.0)  # as if the wave took long to finish
    monkeypatch.setattr(waves.Wave, "run", interrupted)
    with handling(signal.SIGINT, signal.default_int_handler), pytest.raises(KeyboardInterrupt):
        fit(checkpoint=path)
    np.testing.assert_array_equal(fit(checkpoint=path).draws, expected.draws)
    assert (len(sizes), sum(sizes)) == (3, 4500)
    with pytest.raises(ValueError, match="other data"):
        fit(checkpoint=path, data=(np.zeros(4500),))


def test_two_hosts_with_two_devices_each_give_one_devices_fits(fit, model, tmp_path):
    shared = ["-m", "jaxsamplers", "run", model, "--data", "readings", "--devices", 2, "--json"]
    shared += ["--distributed", "--coordinator", free_address(), "--processes", 2, "--out", tmp_path / "fits.npz"]
    with python(*shared, "--process-id", 0) as zero, python(*shared, "--process-id", 1) as one:
        printed, _ = json.loads(output(zero)), output(one)
    fits, expected = js.load(tmp_path / "fits.npz"), fit()
    np.testing.assert_array_equal(printed["mean"], fits.mean)
    assert not any(printed["warned"])
    # Rounding can change one data set's rounds, and with them the random numbers of the rest of its wave.
    assert abs(fits.mean - np.linspace(-3, 3, 4500)).max() < 5 * expected.stderr.max()
    assert fits.ess.min() >= 1000

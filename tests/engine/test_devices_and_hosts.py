"""Two CPU devices and two hosts, in real processes, against one device in this one."""

import contextlib
import json
import runpy
import signal

import jax
import numpy as np
import pytest

import jaxsamplers as js
from jaxsamplers.engine import runner
from jaxsamplers.engine.hardware import devices, threads
from jaxsamplers.engine.hardware.hosts import Hosts
from jaxsamplers.results import archive
from tests.engine.test_lanes import Counting
from tests.exact import assert_evidence
from tests.processes import ROOT, assert_same_answer, free_address, output, python, wait_until

MODEL = ROOT / "tests/cli/gamma_model.py"
ENDLESS = 2_000_000_000  # no run of this size ends before the test stops it

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    """The processes compile the same programs."""
    folder = str(tmp_path_factory.mktemp("compiled"))
    return {"JAX_COMPILATION_CACHE_DIR": folder, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}


@pytest.fixture(scope="module")
def estimate():
    model = runpy.run_path(str(MODEL))
    parts = {name: model[name] for name in ("logdensity", "initial_position", "args")}
    return lambda **options: js.estimate(jax.random.key(0), **parts, devices=1, **options)


def held(path):
    return archive.parse(path.read_bytes(), path, "checkpoint").header["replicates"] if path.exists() else 0


@contextlib.contextmanager
def two_hosts(first, second):
    shared = ["-m", "jaxsamplers", "run", MODEL, "--distributed", "--coordinator", free_address(), "--processes", 2]
    with python(*shared, "--process-id", 0, *first) as zero, python(*shared, "--process-id", 1, *second) as one:
        yield zero, one


ON_TWO_DEVICES = """
import runpy, sys, warnings, jax, jaxsamplers as js
from tests.exact import compilations
warnings.simplefilter("ignore", js.ReliabilityWarning)
model = runpy.run_path(sys.argv[1])
parts = {name: model[name] for name in ("logdensity", "initial_position", "args")}
with compilations() as names:
    for count in (20_001, 3, 2):
        js.estimate(jax.random.key(0), **parts, num_replicates=count, lanes=256).save(f"{sys.argv[2]}/{count}")
    js.estimate(jax.random.key(0), **parts, num_replicates=1, lanes=256).save(f"{sys.argv[2]}/1")
with compilations() as short:
    js.estimate(jax.random.key(0), **parts)
js.estimate(jax.random.key(0), **parts, devices=2).save(f"{sys.argv[2]}/default")
print(jax.device_count(), names.count("jit(advance)"), short.count("jit(advance)"))
"""


@pytest.mark.filterwarnings("ignore::jaxsamplers.ReliabilityWarning")
def test_two_devices_give_one_devices_answer_and_no_count_compiles_again(estimate, cache, tmp_path):
    with python("-c", ON_TWO_DEVICES, MODEL, tmp_path, JAX_NUM_CPU_DEVICES="2", **cache) as process:
        assert output(process).split()[-3:] == ["2", "2", "0"]  # A short run by default stays in tuning's program.
    result, expected = js.load(tmp_path / "default"), estimate()
    assert_same_answer(result, expected)
    assert result.notes == expected.notes
    assert_evidence(result, np.log(48), max_stderr=0.01)
    for count in (20_001, 3, 2):
        assert_same_answer(js.load(tmp_path / str(count)), estimate(num_replicates=count, lanes=256))
    np.testing.assert_allclose(js.load(tmp_path / "1").mean["x"], estimate(num_replicates=1, lanes=256).mean["x"], 1e-5)


AS_TWO_ACCELERATORS = """
import sys, jax, jaxsamplers as js
from jaxsamplers.engine.hardware.devices import Devices
from tests.engine.test_lanes import Counting
Devices.platform = "gpu"
js.run(jax.random.key(0), Counting(), num_replicates=300_000, lanes=4096).save(sys.argv[1])
"""


def test_two_accelerators_each_keep_stores_that_add_up_to_one_devices(tmp_path):
    with python("-c", AS_TWO_ACCELERATORS, tmp_path / "two", JAX_NUM_CPU_DEVICES="2") as process:
        output(process)
    result, expected = js.load(tmp_path / "two"), js.run(jax.random.key(0), Counting(), num_replicates=300_000)
    assert_same_answer(result, expected)
    np.testing.assert_array_equal(result.diagnostics["lengths"], expected.diagnostics["lengths"])


def test_jobs_that_would_deadlock_the_cpu_threads_get_one_device():
    (device,) = jax.devices()[:1]
    two = devices.Devices((device, device), 0, 2, Hosts())

    def count(logdensity, fn=None):
        sampler = js.restore.jump(
            logdensity, js.kernels.mala(0.3), js.distributions.gaussian(np.zeros(2)), log_constant=0
        )
        return threads.safe_for(runner.make_job(sampler, fn), two).total

    def normal(x, variance=1.0):
        return jax.scipy.stats.multivariate_normal.logpdf(x, np.zeros(2), variance * np.eye(2))

    assert count(normal) == 2  # one matrix for all lanes
    assert count(lambda x: normal(x, jax.numpy.exp(x[0]))) == 1
    assert count(normal, lambda x: jax.numpy.fft.fft(x).real) == 1


def test_after_kill_9_on_two_devices_one_device_gives_the_uninterrupted_answer(estimate, cache, tmp_path):
    path = tmp_path / "run.npz"
    options = ["--devices", 2, "--replicates", ENDLESS, "--checkpoint", path, "--checkpoint-every", 0.02]
    with python("-m", "jaxsamplers", "run", MODEL, *options, **cache) as process:
        wait_until(lambda: held(path) > 50_000, process)
        process.kill()
        output(process, -signal.SIGKILL)
    count = held(path) + 10_001
    assert_same_answer(estimate(num_replicates=count, checkpoint=path), estimate(num_replicates=count))


def test_two_hosts_extend_a_checkpoint_and_only_the_first_prints_and_writes(estimate, tmp_path):
    estimate(num_replicates=5000, checkpoint=tmp_path / "0.npz")

    def options(index):
        files = ["--out", tmp_path / f"out{index}.npz", "--checkpoint", tmp_path / f"{index}.npz"]
        return ["--devices", 2, "--json", "--replicates", 100_003, "--checkpoint-every", 0.001, *files]

    with two_hosts(options(0), options(1)) as (zero, one):
        assert json.loads(output(zero))["num_replicates"] == 100_003
        assert output(one) == ""
    assert sorted(path.name for path in tmp_path.iterdir()) == ["0.npz", "out0.npz"]
    assert_same_answer(js.load(tmp_path / "out0.npz"), estimate(num_replicates=100_003))


def test_sigterm_to_the_second_host_saves_and_stops_both(estimate, tmp_path):
    path = tmp_path / "run.npz"
    options = ["--devices", 1, "--replicates", ENDLESS, "--checkpoint", path, "--checkpoint-every", 1e6]
    with two_hosts(options, options) as (zero, one):
        wait_until(path.exists, zero)
        one.terminate()
        output(zero, 128 + signal.SIGTERM)
        output(one, 128 + signal.SIGTERM)
    assert held(path) > 0
    count = held(path) + 1
    assert_same_answer(estimate(num_replicates=count, checkpoint=path), estimate(num_replicates=count))


def test_hosts_that_make_different_calls_both_stop():
    with two_hosts(["--seed", 0], ["--seed", 1]) as processes:
        for process in processes:
            assert "another key" in process.communicate(timeout=600)[1]
            assert process.returncode == 2

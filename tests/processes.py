"""Real processes for the tests of devices, hosts, signals and the command line."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import chex
import numpy as np

from jaxsamplers.base.names import flat

ROOT = Path(__file__).parents[1]
PATIENCE = 600  # seconds: only a hang reaches this


@contextlib.contextmanager
def python(*arguments, **environment):
    """Yield a new interpreter with its output piped. It does not outlive the block."""
    inherited = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    settings = inherited | {"PYTHONPATH": str(ROOT), "JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": "0"} | environment
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, *map(str, arguments)], env=settings, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def output(process, status=0):
    out, errors = process.communicate(timeout=PATIENCE)
    assert process.returncode == status, errors
    return out


def wait_until(condition, process):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert process.poll() is None, process.communicate()[1]
        assert time.monotonic() < deadline
        time.sleep(0.01)


@contextlib.contextmanager
def handling(number, handler):
    """Set a signal's handler. A suite that was started in the background inherits SIGINT as ignored."""
    previous = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, previous)


def free_address():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{listener.getsockname()[1]}"


def assert_same_answer(result, expected):
    """The same replicates, so the same answer up to the rounding of the sums."""
    assert (result.num_replicates, result.num_evaluations) == (expected.num_replicates, expected.num_evaluations)
    assert (result.method, result.guarantee, result.warnings) == (
        expected.method,
        expected.guarantee,
        expected.warnings,
    )
    assert np.all(abs(flat(result.mean) - flat(expected.mean)) < 0.01 * flat(expected.stderr))
    np.testing.assert_allclose(flat(result.stderr), flat(expected.stderr), rtol=1e-4)
    np.testing.assert_allclose(result.log_evidence or 0.0, expected.log_evidence or 0.0, atol=1e-5)
    chex.assert_trees_all_close(result.draws, expected.draws, rtol=1e-4, atol=1e-5)

"""Comparisons with exact answers, in units of the standard error, and with a bound on that error."""

import contextlib

import jax
import numpy as np
import pytest

from jaxsamplers.base.names import flat

MAX_Z = 4.0


def z_scores(result, mean):
    return abs(flat(result.mean) - flat(mean)) / flat(result.stderr)


def assert_mean(result, mean, *, max_stderr):
    """The mean is right, and the error bar is small enough for that to say something."""
    assert z_scores(result, mean).max() < MAX_Z
    assert np.all(flat(result.stderr) < flat(max_stderr))


def assert_evidence(result, log_evidence, *, max_stderr):
    assert abs(result.log_evidence - log_evidence) < MAX_Z * result.log_evidence_stderr
    assert result.log_evidence_stderr < max_stderr


def assert_sample_mean(values, mean, *, max_stderr):
    """The same, for independent values on a leading axis."""
    values = np.asarray(values, np.float64)
    stderr = values.std(axis=0, ddof=1) / np.sqrt(len(values))
    assert np.all(abs(values.mean(axis=0) - mean) <= MAX_Z * stderr)
    assert np.all(stderr < max_stderr)


@contextlib.contextmanager
def compilations():
    """Yield a list that gains the name of every program compiled."""
    names = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def slow_but(cases, *quick):
    """Parameters, of which all but the `quick` ones are left to `make slow`."""
    marks = [() if case in quick else pytest.mark.slow for case in cases]
    return [
        pytest.param(*case if isinstance(case, tuple) else [case], marks=mark)
        for case, mark in zip(cases, marks, strict=True)
    ]

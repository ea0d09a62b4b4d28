"""What every benchmark shares: timing, and tables of results."""

import dataclasses
import json
import math
import os
import subprocess
import sys
import time
import warnings

import jax
import numpy as np

import jaxsamplers as js

#: Every table made so far, so that a benchmark which fails part of the way through keeps those that it finished.
MADE = []
#: The environment of a process that must compile everything itself.
COLD = {"JAX_ENABLE_COMPILATION_CACHE": "false"}


@dataclasses.dataclass
class Table:
    """Rows are dicts with the same keys. `plot` names the x column and then the y columns of a figure."""

    title: str
    rows: list[dict]
    plot: tuple[str, ...] = ()
    log_axes: str = ""  # "x", "y" or "xy"
    group: str | None = None  # a column that splits the rows into curves

    def __post_init__(self):
        MADE.append(self)

    def markdown(self):
        columns = list(self.rows[0])
        lines = [
            columns,
            ["---"] * len(columns),
            *([_cell(row[name]) for name in columns] for row in self.rows),
        ]
        return "\n".join([f"### {self.title}", "", *("| " + " | ".join(line) + " |" for line in lines), ""])


def _cell(value):
    if value is None:
        return ""
    if isinstance(value, str | bool):
        return str(value)
    whole = math.isfinite(value) and (abs(value) >= 1000 or value == round(value))
    return f"{value:,.0f}" if whole else f"{value:.3g}"


def clock():
    """CPU time on a CPU, where the harness holds one core and neighbours add noise; otherwise wall time."""
    pinned = hasattr(os, "sched_getaffinity") and len(os.sched_getaffinity(0)) == 1
    return time.process_time() if pinned and jax.default_backend() == "cpu" else time.perf_counter()


def timed(call, repeats=1, warm=True):
    """The last value of `call(key)`, and its least time in seconds. A first call, if `warm`, compiles."""
    if warm:
        jax.block_until_ready(call(jax.random.key(0)))
    seconds = []
    for _ in range(repeats):
        start = clock()
        value = jax.block_until_ready(call(jax.random.key(1)))
        seconds.append(clock() - start)
    return value, min(seconds)


def gradients(result):
    """The evaluations that `estimate` or `estimate_many` made, with those of tuning."""
    return int(np.sum(result.num_evaluations + result.diagnostics["tuning_evaluations"]))


def versus(own, peer, name):
    """The columns of a race: ours, the peer's under its name, and its times over ours."""
    theirs = {f"{name}, s" if column == "seconds" else f"{name} {column}": value for column, value in peer.items()}
    times = {"ratio": "seconds", "compiled ratio": "compiled, s"}
    return own | theirs | {ratio: peer[column] / own[column] for ratio, column in times.items() if column in own}


def quietly(key, sampler, count, **options):
    """`js.run`, for a run that is known to warn: too short to converge, or with a paper's own settings."""
    with warnings.catch_warnings(action="ignore", category=js.ReliabilityWarning):
        return js.run(key, sampler, num_replicates=count, **{"num_draws": 0, "progress": False} | options)


def in_fresh_process(function, *args, env=None, timeout=None):
    """Call a module-level function in a new interpreter, for cold times and peak memory.

    Returns its JSON value and the process's peak resident memory in MB. It is killed after `timeout` seconds.
    """
    code = (
        f"import json, resource, sys; from {function.__module__} import {function.__name__} as f;"
        "value = f(*json.loads(sys.argv[1]));"
        "status = open('/proc/self/status').read() if sys.platform == 'linux' else None;"
        "peak = int(status.split('VmHWM:')[1].split()[0]) if status"
        " else resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024;"
        "print(json.dumps([value, peak / 1024]))"
    )
    settings = {**os.environ, "JAX_ENABLE_X64": str(int(jax.config.jax_enable_x64)), **(env or {})}
    command = [sys.executable, "-c", code, json.dumps(args)]
    output = subprocess.run(
        command, env=settings, stdout=subprocess.PIPE, text=True, check=True, timeout=timeout
    ).stdout
    return json.loads(output.splitlines()[-1])

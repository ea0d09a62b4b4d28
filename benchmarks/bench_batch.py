"""A second CPU device, the cost of checkpoints, and the cost of importing the package."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax

import jaxsamplers as js
from benchmarks.harness import Table, clock, in_fresh_process


def _breast_cancer():
    example = js.examples.get("breast-cancer")
    return lambda count, **options: js.estimate(
        jax.random.key(0), example.logdensity, example.initial_position, num_replicates=count, **options
    )


def on_cores(cores, count, repeats):
    """In a new process: the least wall time of a whole warm `estimate`, with a device for each of these cores."""
    if hasattr(os, "sched_setaffinity"):
        for thread in os.listdir("/proc/self/task"):
            os.sched_setaffinity(int(thread), cores)
    estimate, runs = _breast_cancer(), []
    estimate(10_000)
    for _ in range(repeats):
        wall, cpu = time.perf_counter(), time.process_time()
        estimate(count)
        runs.append((time.perf_counter() - wall, time.process_time() - cpu))
    return min(runs)


def devices(quick):
    cores = json.loads(os.environ.get("BENCHMARK_CORES", "null")) or list(range(os.cpu_count()))
    count, rows = 20_000 if quick else 300_000, []
    for number in (1, 2)[: len(cores)]:
        settings = {"JAX_NUM_CPU_DEVICES": str(number)}
        (wall, cpu), _ = in_fresh_process(on_cores, cores[:number], count, 1 if quick else 2, env=settings)
        rows.append({"devices and cores": number, "seconds": wall, "CPU seconds": cpu, "tours a second": count / wall})
        rows[-1]["against one"] = rows[0]["seconds"] / wall
    return Table(f"Breast cancer, {count:,} tours, fit and pilots included", rows)


def checkpoints(quick):
    """Saves every minute cost too little to see in a timing, so this saves often and scales the cost down."""
    estimate, count = _breast_cancer(), 10_000 if quick else 100_000
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "run.npz")

        def cost(**options):
            path.unlink(missing_ok=True)
            start, replace, saves = clock(), os.replace, []
            os.replace = lambda *names: saves.append(replace(*names))
            try:
                estimate(count, **options)
            finally:
                os.replace = replace
            return clock() - start, len(saves)

        estimate(10_000, checkpoint=path)
        settings = {"none": {}, "60": {"checkpoint": path}, "0.02": {"checkpoint": path, "checkpoint_every": 0.02}}
        runs = [{name: cost(**options) for name, options in settings.items()} for _ in range(1 if quick else 2)]
    best = {name: min(run[name] for run in runs) for name in settings}
    rows = [
        {"seconds between saves": name, "saves": saves, "seconds": seconds, "against none": seconds / best["none"][0]}
        for name, (seconds, saves) in best.items()
    ]
    each = (best["0.02"][0] - best["none"][0]) / best["0.02"][1]
    scaled = [{"milliseconds a save, with its drain": 1000 * each, "% of a run that saves every 60 s": 100 * each / 60}]
    return [Table(f"Checkpoints on breast cancer, {count:,} tours", rows), Table("The cost of one save", scaled)]


def imports(quick):
    rows = []
    for statement in ("import jaxsamplers", "from jaxsamplers import estimate"):
        code = (
            "import time, jax; before = dict(jax.config.values); start = time.process_time();"
            f"{statement}; print(time.process_time() - start, int(before == jax.config.values))"
        )
        runs = [subprocess.check_output([sys.executable, "-c", code]).split() for _ in range(1 if quick else 5)]
        seconds, same = statistics.median(float(run[0]) for run in runs), all(int(run[1]) for run in runs)
        rows.append({"statement": statement, "CPU seconds after jax": seconds, "JAX's settings unchanged": same})
    return Table("Importing", rows)


def run(quick):
    return [devices(quick), *checkpoints(quick), imports(quick)]

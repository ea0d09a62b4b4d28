"""A second CPU device, the cost of checkpoints, and the cost of importing the package."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax

import jaxsamplers as js
from benchmarks.harness import Table, clock, in_fresh_process

_FEW = 10_000


def _breast_cancer():
    example = js.examples.get("breast-cancer")
    return lambda count, **options: js.estimate(
        jax.random.key(0), example.logdensity, example.initial_position, num_replicates=count, **options
    )


def on_cores(cores, count, repeats):
    """In a new process with a device for each of these cores: the least wall times of `count` tours and of tuning."""
    if hasattr(os, "sched_setaffinity"):
        for thread in os.listdir("/proc/self/task"):
            os.sched_setaffinity(int(thread), cores)
    estimate = _breast_cancer()

    def seconds(tours):
        start = time.perf_counter()
        estimate(tours)
        return time.perf_counter() - start

    estimate(_FEW)
    return [min(seconds(tours) for _ in range(repeats)) for tours in (count, _FEW)]


def devices(quick):
    """The fit and the pilots use one device. A run of few tours times them, and throughput leaves that time out.

    Two unrelated processes, one on each core, show the most that the machine's second core can give.
    """
    cores = json.loads(os.environ.get("BENCHMARK_CORES", "null")) or list(range(os.cpu_count()))
    count, rows, first = 30_000 if quick else 500_000, [], None

    def times(chosen):
        settings = {"JAX_NUM_CPU_DEVICES": str(len(chosen))}
        return in_fresh_process(on_cores, chosen, count, 1 if quick else 3, env=settings)[0]

    layouts = {"one device": [cores[:1]], "two devices": [cores[:2]], "two processes": [cores[:1], cores[1:2]]}
    for name, processes in list(layouts.items())[: 3 if len(cores) > 1 else 1]:
        with ThreadPoolExecutor() as pool:
            runs = list(pool.map(times, processes))
        rates = sum((count - _FEW) / (whole - few) for whole, few in runs), sum(count / whole for whole, _ in runs)
        first = first or rates
        ratios = {"against one": rates[0] / first[0], "with tuning counted": rates[1] / first[1]}
        rows.append({"run": name, "tours a second": rates[0], **ratios})
    return Table(f"Breast cancer, {count:,} tours", rows)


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

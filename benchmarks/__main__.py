"""Run benchmarks on one core or an accelerator, in float64 unless a table says otherwise, and write JSON and plots."""

import argparse
import dataclasses
import importlib
import importlib.metadata
import json
import math
import os
import platform
import subprocess
import sys
import traceback
from pathlib import Path

NAMES = sorted(path.stem.removeprefix("bench_") for path in Path(__file__).parent.glob("bench_*.py"))
PACKAGES = "jaxsamplers jax jaxlib numpy blackjax numpyro pymc nutpie numba pdmp-jax particles".split()
ON_POSTERIORDB = ("multilevel", "nutpie")


def environment():
    import jax

    installed = {package.name.replace("_", "-"): package.version for package in importlib.metadata.distributions()}
    info = Path("/proc/cpuinfo")
    models = [line for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    return {
        "python": platform.python_version(),
        "processor": models[0].partition(": ")[2] if models else platform.processor(),
        "device": jax.devices()[0].device_kind,
        "versions": {name: installed.get(name) for name in PACKAGES},
    }


def plot(table, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.subplots()
    x, *columns = table.plot
    for group in dict.fromkeys(row.get(table.group) for row in table.rows):
        for column in columns:
            rows = [row for row in table.rows if row.get(table.group) == group and row[column] is not None]
            label = column if group is None else f"{group}: {column}" if len(columns) > 1 else str(group)
            style = "o" if rows and isinstance(rows[0][x], str) else "o-"
            axes.plot([row[x] for row in rows], [row[column] for row in rows], style, label=label)
    axes.set(
        xlabel=x,
        ylabel=columns[0] if len(columns) == 1 else None,
        **{f"{a}scale": "log" for a in table.log_axes},
    )
    if table.rows and isinstance(table.rows[0][x], str) and len(table.rows) > 6:
        axes.tick_params(axis="x", labelrotation=90)
    axes.set_title(table.title, wrap=True)
    axes.legend()
    figure.savefig(path, dpi=120)


def plain(value):
    """As strict JSON can hold it. That has no NaN or infinity, so they are written as strings."""
    if isinstance(value, dict):
        return {str(name): plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def run(name, quick, out):
    """Run a benchmark, and return whether all went well. Its finished tables are saved first, whatever happens."""
    from benchmarks.harness import MADE

    print(f"Running {name}", file=sys.stderr, flush=True)
    MADE.clear()
    tables, complete = MADE, False
    try:
        tables, complete = importlib.import_module(f"benchmarks.bench_{name}").run(quick), True
    except Exception:
        traceback.print_exc()
    finally:
        if tables:
            saved = list(map(dataclasses.asdict, tables))
            report = {"quick": quick, **environment(), "tables": saved}
            path = out / (f"{name}.json" if complete else f"{name}-partial.json")
            path.write_text(json.dumps(plain(report), indent=1, default=str))
    for index, table in enumerate(tables):
        try:
            print(table.markdown(), flush=True)
            if table.plot:
                plot(table, out / f"{name}-{index + 1}.png")
        except Exception:
            traceback.print_exc()
            complete = False
    return complete


def on_accelerator():
    """Asked of another process, because JAX's threads keep the cores that they start with."""
    command = [sys.executable, "-c", "import jax; print(jax.default_backend())"]
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout.split()[-1] != "cpu"


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}; by default all")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that the code runs")
    parser.add_argument("--out", type=Path, default=Path("benchmarks/results"), help="folder for JSON and plots")
    parser.add_argument(
        "--posteriordb", type=Path, metavar="FOLDER", help="a checkout of it, for multilevel and nutpie"
    )
    options = parser.parse_args()
    if unknown := set(options.names) - set(NAMES):
        parser.error(f"no benchmark is named {', '.join(sorted(unknown))}")
    names = options.names or NAMES
    needing = " and ".join(name for name in names if name in ON_POSTERIORDB)
    if options.posteriordb:
        os.environ["POSTERIORDB"] = str(options.posteriordb.resolve())
    elif options.names and needing:
        parser.error(
            f"{needing} cannot run without --posteriordb, a checkout of https://github.com/stan-dev/posteriordb"
        )
    elif needing:
        print(f"Leaving out {needing}, for want of --posteriordb", file=sys.stderr)
        names = [name for name in names if name not in ON_POSTERIORDB]
    # These settings must come before JAX starts. A benchmark that needs more cores reads BENCHMARK_CORES.
    os.environ.setdefault("JAX_ENABLE_X64", "1")
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # so that a fresh process finds room on a GPU
    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.environ["BENCHMARK_CORES"] = json.dumps(cores)
        if len(cores) > 1 and not on_accelerator():  # whose compiler and driver need the host's cores
            os.sched_setaffinity(0, {cores[-1]})
    options.out.mkdir(parents=True, exist_ok=True)
    failed = [name for name in names if not run(name, options.quick, options.out)]
    if failed:
        sys.exit(f"These benchmarks failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()

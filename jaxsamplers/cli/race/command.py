"""Running the methods in turn, each in a fresh process, and saving every run as it arrives."""

import argparse
import json
import os
import subprocess
import sys
import threading
from collections.abc import Callable
from pathlib import Path

import jaxsamplers
from jaxsamplers.auto.run.methods import RECIPES
from jaxsamplers.base.errors import SamplingError
from jaxsamplers.cli.race import report, scores
from jaxsamplers.cli.race.records import Entry, Race, Run

# The core is taken before JAX is imported, so that its threads inherit it.
_WORKER = """
import json, os, sys
sys.path[:], arguments = json.loads(sys.argv[1])
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
from jaxsamplers.cli.race.worker import main
main(*arguments)
"""


def race(options: argparse.Namespace) -> None:
    known = [*RECIPES, "nuts"]
    if unknown := [method for method in options.methods if method not in known]:
        raise ValueError(f"unknown method {unknown[0]!r}: choose from {', '.join(known)}")
    x64 = options.x64 or os.environ.get("JAX_ENABLE_X64", "").lower() in ("1", "true")
    settings = {"target": options.target, "target_ess": options.ess, "seed": options.seed}
    record = Race(settings | {"precision": "float64" if x64 else "float32", "version": jaxsamplers.__version__})
    (folder := Path(options.out).expanduser()).mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise ValueError(f"--out is {folder}, which cannot be written")

    def save() -> None:
        (partial := folder / "race.json.partial").write_text(report.as_json(scores.scored(record)), "ascii")
        partial.replace(folder / "race.json")

    try:
        for method in dict.fromkeys(options.methods):
            print(f"jaxsamplers: running {method}", file=sys.stderr, flush=True)
            record.entries.append(Entry(method, failure="it was interrupted"))
            record.entries[-1].failure = _follow(record, options, x64, save)
            save()
    finally:
        if record.quantities:
            _show(record, folder, options.json)
    if failed := [entry.method for entry in record.entries if entry.failure]:
        raise SamplingError(f"{', '.join(failed)} did not finish. What did is in {folder / 'race.json'}")


def _follow(record: Race, options: argparse.Namespace, x64: bool, save: Callable[[], None]) -> str | None:
    """Run the last entry's method, and record what it sends. Returns why it did not finish, or None."""
    entry, failure, late = record.entries[-1], None, threading.Event()
    job = [sys.path, [options.target, entry.method, options.ess, options.seed, options.traceback]]
    environment = os.environ | {"JAX_ENABLE_X64": str(int(x64)), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [sys.executable, "-P", "-c", _WORKER, json.dumps(job)]
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as worker:

        def stop() -> None:
            late.set()
            worker.kill()

        timer = threading.Timer(min(options.time_limit, threading.TIMEOUT_MAX), stop)
        timer.start()
        try:
            for line in worker.stdout or ():
                if not (line.startswith("{") and line.endswith("}\n")):  # cut short, or printed as Python started
                    continue
                match json.loads(line):
                    case {"model": model}:
                        record.quantities, record.exact_mean = model["quantities"], model["exact_mean"]
                    case {"run": run}:
                        entry.runs.append(Run(**run))
                        save()
                    case {"mistake": text} if not record.quantities:
                        raise ValueError(text)
                    case {"failure": text} | {"mistake": text}:
                        failure = text
            worker.wait()
        finally:
            timer.cancel()
            worker.kill()
    if late.is_set():
        return f"it reached the --time-limit of {options.time_limit:g} s"
    return failure or (f"its process ended with status {worker.returncode}" if worker.returncode else None)


def _show(record: Race, folder: Path, as_json: bool) -> None:
    found = scores.scored(record)
    print(report.as_json(found) if as_json else report.as_table(found), flush=True)
    (picture := folder / "race.png").unlink(missing_ok=True)  # an earlier race's
    if any(entry.runs for entry in record.entries):
        try:
            report.draw(found, picture)
        except ImportError as error:
            print(f"jaxsamplers: warning: {error}", file=sys.stderr)

"""The headline race: from a cold start to an answer on twelve multilevel models, against NumPyro's NUTS."""

import functools
import subprocess
import sys

import numpy as np

from benchmarks import multilevel, nuts
from benchmarks.bench_models import COLD, ESS, first_call, largest_gap
from benchmarks.harness import Table, in_fresh_process


def ours(name):
    return first_call(multilevel.build(name), ESS)


def theirs(name):
    return nuts.numpyro_cold(multilevel.build(name), ESS, sampling_seconds=10)


@functools.cache
def cold(side, name):
    return in_fresh_process(side, name, env=COLD)[0]


def row(name):
    """NUTS is biased on a centred hierarchy, so our means are held to those from the non-centred form."""
    (own, answer), (seconds, diverged, _) = cold(ours, name), cold(theirs, name)
    reference = cold(theirs, name.removesuffix(multilevel.CENTRED))[2]
    race = {"NUTS, s": seconds, "ratio": seconds / own["seconds"], "NUTS diverged": diverged}
    return {"model": name} | own | race | {"largest z": largest_gap(answer, reference)}


def run(quick):
    names, failed = multilevel.RACED[: 1 if quick else None], []
    for name in names:  # so that missing data stop it now
        multilevel.build(name)
    table = Table(f"Cold time to {ESS:,} effective samples", [], ("model", "seconds", "NUTS, s"), "y")
    for name in names:
        try:
            table.rows.append(row(name))
            print(table.rows[-1], file=sys.stderr, flush=True)
        except subprocess.CalledProcessError:
            failed.append(name)
    if failed:
        raise RuntimeError(f"These models gave no answer: {'; '.join(failed)}")
    mean = np.exp(np.mean(np.log([line["ratio"] for line in table.rows])))
    return [table, Table("NUTS's time over ours", [{"models": len(names), "geometric mean": mean}])]

"""The headline race: from a cold start to an answer on twelve multilevel models, against NumPyro's NUTS."""

import functools
import subprocess
import sys

import numpy as np

from benchmarks import multilevel, nuts
from benchmarks.bench_models import ESS, first_call, largest_gap
from benchmarks.harness import COLD, Table, in_fresh_process, versus


def ours(name):
    return first_call(multilevel.build(name), ESS, again=True)


def theirs(name):
    return nuts.numpyro_cold(multilevel.build(name), ESS, sampling_seconds=10)


@functools.cache
def cold(side, name):
    return in_fresh_process(side, name, env=COLD)[0]


def row(name):
    """NUTS is biased on a centred hierarchy, so our means are held to those from the non-centred form."""
    (own, answer), (peer, _) = cold(ours, name), cold(theirs, name)
    reference = cold(theirs, name.removesuffix(multilevel.CENTRED))[1]
    return {"model": name} | versus(own, peer, "NUTS") | {"largest z": largest_gap(answer, reference)}


def race(names, row, peer):
    """A table of `row(name)`, and one of its ratios' means. A model that fails does not stop the others."""
    failed = []
    for name in names:  # so that missing data stop it now
        multilevel.build(name)
    table = Table(f"Time to {ESS:,} effective samples, cold and compiled", [], ("model", "seconds", f"{peer}, s"), "y")
    for name in names:
        try:
            table.rows.append(row(name))
            print(table.rows[-1], file=sys.stderr, flush=True)
        except subprocess.CalledProcessError:
            failed.append(name)
    if failed:
        raise RuntimeError(f"These models gave no answer: {'; '.join(failed)}")
    cold, compiled = np.exp(np.log([[line["ratio"], line["compiled ratio"]] for line in table.rows]).mean(axis=0))
    means = {"models": len(names), "cold": cold, "compiled": compiled}
    return [table, Table(f"{peer}'s time over ours, in geometric mean", [means])]


def run(quick):
    return race(multilevel.RACED[: 1 if quick else None], row, "NUTS")

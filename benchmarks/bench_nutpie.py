"""Five multilevel models in PyMC, against nutpie: from a cold start, and with compiling left out."""

import importlib.util
import os

import jaxsamplers as js
from benchmarks import multilevel_pymc, nuts
from benchmarks.bench_models import ESS, first_call, largest_gap
from benchmarks.bench_multilevel import race
from benchmarks.harness import COLD, in_fresh_process, versus


def ours(name):
    return first_call(multilevel_pymc.build(name), ESS, js.from_pymc, again=True)


def theirs(name):
    return nuts.nutpie_cold(multilevel_pymc.build(name), ESS)


def row(name):
    env = COLD | {"PYTENSOR_FLAGS": f"{os.environ.get('PYTENSOR_FLAGS', '')},numba__cache=False"}
    (own, answer), (peer, reference) = (in_fresh_process(side, name, env=env)[0] for side in (ours, theirs))
    return {"model": name} | versus(own, peer, "nutpie") | {"largest z": largest_gap(answer, reference)}


def run(quick):
    if not importlib.util.find_spec("nutpie"):
        raise ModuleNotFoundError("This race needs nutpie: pip install pymc nutpie")
    return race(list(multilevel_pymc.MODELS)[: 1 if quick else None], row, "nutpie")

"""The minimal law of a Gaussian and of a Cauchy target as the dimension grows: Wang et al., propositions 32 and 34.

κ̃ p is a divergence, so the minimal measure of a ball is the flow of probability out through its surface. That gives the
exact C* as the largest flow. The distance is the largest gap between the distribution functions of the radius.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, stats

import jaxsamplers as js
from benchmarks.harness import Table


class Case(NamedTuple):
    logdensity: Callable
    options: dict[str, Any]
    log_evidence: float
    radii: np.ndarray  # a grid over the minimal law's support
    flow: np.ndarray  # through the sphere of each radius
    limit: np.ndarray  # the proposition's density for the radius, at this dimension


def gaussian(dimension):
    radii = np.linspace(0, math.sqrt(dimension), 20_001)[1:]
    shift = radii - math.sqrt(dimension + 0.5 - math.sqrt(2 * dimension + 0.25))
    limit = np.maximum(math.sqrt(0.5) - shift, 0) * np.exp(math.sqrt(2) * shift - shift**2)
    return Case(
        lambda x: -jnp.sum(x**2) / 2,
        {"rate_bound": (stats.chi2.isf(1e-10, dimension) - dimension) / 2, "laplacian": lambda x: -1.0 * x.size},
        dimension / 2 * math.log(2 * math.pi),
        radii,
        radii * stats.chi.pdf(radii, dimension) / 2,
        limit * math.sqrt(dimension / (math.pi * math.e)),
    )


def cauchy(dimension):
    def laplacian(x):
        spread = 1 + jnp.sum(x**2)
        return -(dimension + 1) * ((dimension - 2) * spread + 2) / spread**2

    radii = np.linspace(0, math.sqrt(dimension), 20_001)[1:]
    density, scaled = 2 * radii * stats.betaprime.pdf(radii**2, dimension / 2, 0.5), radii * math.sqrt(3 / dimension)
    limit = np.maximum(1.5 - scaled**2 / 2 - scaled**4 / 3, 0) * np.exp(-1.5 / scaled**2) / scaled**6
    return Case(
        lambda x: -(dimension + 1) / 2 * jnp.log1p(jnp.sum(x**2)),
        {"rate_bound": 2.0, "laplacian": laplacian, "dynamics": js.restore.ornstein_uhlenbeck(1.0)},
        (dimension + 1) / 2 * math.log(math.pi) - math.lgamma((dimension + 1) / 2),
        radii,
        radii * density * (1 + (dimension + 1) / (2 * (1 + radii**2))),
        limit * 9 * math.sqrt(2 / (math.pi * dimension)),
    )


def row(family, dimension, tours):
    case, key = family(dimension), jax.random.key(0)
    sampler = js.restore.radial(case.logdensity, np.zeros(dimension), **case.options)
    result = js.run(key, sampler, num_replicates=tours, num_draws=0, fn=lambda x: x[0] < 0, progress=False)
    exact = np.maximum.accumulate(case.flow)
    limit = integrate.cumulative_trapezoid(case.limit, case.radii, initial=0)
    return {
        "target": family.__name__,
        "dimension": dimension,
        "C*, ours": math.exp(result.diagnostics["minimal_log_constant"] - case.log_evidence),
        "C*, exact": exact[-1],
        "C*, by the limit": limit[-1],
        "distance from the limit": abs(exact / exact[-1] - limit / limit[-1]).max(),
        "acceptance": result.diagnostics["acceptance_rate"],
        "evaluations a tour": result.num_evaluations / tours,
        "z of the evidence": (result.log_evidence - case.log_evidence) / result.log_evidence_stderr,
        "guarantee": result.guarantee,
    }


def run(quick):
    cases = [(cauchy, 10)] if quick else itertools.product((gaussian, cauchy), (1, 10, 100, 1000))
    rows = [row(*case, 1000 if quick else 10_000) for case in cases]
    title = "Minimal regeneration by the radial law"
    return [Table(title, rows, plot=("dimension", "C*, ours", "C*, by the limit"), log_axes="xy", group="target")]

"""Annealed Restore with no tuning, behind a map that is far from right."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxsamplers as js
from jaxsamplers.adaptation import steering
from jaxsamplers.auto.fit.whole import blank
from jaxsamplers.base.trees import as_float
from jaxsamplers.maps.transport import for_device
from jaxsamplers.restore.jumps import annealed
from jaxsamplers.targets.target import make_target
from tests.exact import assert_evidence, assert_mean, slow_but

SHAPES = (2.0, 3.0, 4.0)


def log_gamma(x):
    return jnp.sum(jnp.array(SHAPES) * x - jnp.exp(x))


FORMS = {
    "no annealing": (0, {}),
    "no gradient": (0, {"kicked": False}),
    "half the way": (4, {}),
    "the whole way": (8, {}),
    "tours of one length": (8, {"span": np.int32(5), "log_constant": -math.log(5)}),
}


@pytest.mark.parametrize("form", slow_but(FORMS, "half the way", "the whole way", "tours of one length"))
def test_exact_means_and_evidence(key, precision, form):
    levels, changes = FORMS[form]
    target = make_target(log_gamma, np.zeros(3))
    numbers = {"log_constant": -1.0, "log_mass": 2.0, "step_size": 0.4, "blocks": 2.0}
    numbers["betas"] = np.minimum(np.arange(annealed.MAX_LEVELS + 1) / 8, 1)
    sampler = dataclasses.replace(
        steering.chains(target, for_device(blank(target))),
        levels=np.int32(levels),
        leapfrogs=np.int32(2),
        **{name: as_float(value) for name, value in numbers.items()},
    )
    sampler = dataclasses.replace(sampler, **changes)
    result = js.run(key, sampler, num_replicates=20_000 if sampler.kicked else 80_000)
    assert_mean(result, special.digamma(SHAPES), max_stderr=0.006)
    assert_evidence(result, special.gammaln(SHAPES).sum(), max_stderr=0.02)

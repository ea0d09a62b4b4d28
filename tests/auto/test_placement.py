import dataclasses

import jax
import jax.numpy as jnp

from jaxsamplers.adaptation import steering
from jaxsamplers.auto.fit.whole import blank
from jaxsamplers.auto.run.placement import devices_for
from jaxsamplers.auto.run.plan import Plan
from jaxsamplers.engine.hardware.devices import Devices
from jaxsamplers.engine.hardware.hosts import Hosts
from jaxsamplers.targets.target import make_target


def count(logdensity, replicates, hosts=1, **changes):
    target = make_target(logdensity, jnp.zeros(3))
    sampler = dataclasses.replace(steering.chains(target, blank(target)), **changes)
    team = Devices((jax.devices()[0],) * 2, 0, 2 * hosts, Hosts(hosts, 0))
    return devices_for(Plan(sampler, 1.0, 10.0), replicates, team).total


def cheap(x):
    return -x @ x


def test_a_short_run_stays_on_the_device_that_tuned_it():
    assert count(cheap, 5000) == 1


def test_a_run_spreads_if_it_is_long_or_dear_or_compiles_anyway():
    assert count(cheap, 5_000_000) == 2
    assert count(lambda x: jnp.cos(x[0] * jnp.arange(100_000)).sum(), 5000) == 2
    assert count(lambda x: jax.lax.scan(lambda c, _: (jnp.cos(c), None), x[0], length=100_000)[0], 5000) == 2
    assert count(lambda x: cheap(x) + jax.lax.while_loop(lambda n: n < 3, lambda n: n + 1, 0), 5000) == 2
    assert count(cheap, 5000, kicked=False) == 2
    assert count(cheap, 5000, hosts=2) == 4

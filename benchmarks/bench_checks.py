"""What the checks of the arithmetic, the data and the draws add to a default call of `estimate`, in float32."""

import contextlib
from unittest import mock

import jax

import jaxsamplers as js
from benchmarks import hierarchies, posteriors
from benchmarks.harness import Table, clock, in_fresh_process
from jaxsamplers.auto.check import mending
from jaxsamplers.auto.check.precision import Inspector
from jaxsamplers.auto.run import audit
from jaxsamplers.targets import data

CHECKS = {
    Inspector: ("of", "at_start", "at_draws"),
    mending: ("gradient", "angles"),
    data: ("losses",),
    audit: ("of_the_draws",),
}
MODELS = {
    "pumps": lambda: dict(zip(("logdensity", "initial_position"), posteriors.pumps(), strict=True)),
    "breast cancer": lambda: dict(zip(("logdensity", "initial_position"), posteriors.breast_cancer(), strict=True)),
    "a hierarchy in NumPyro, 200-d": lambda: hierarchies.simulated().arguments,
}


def added(name):
    """The time in the checks over the rest, in percent, for a first call and a later one."""
    arguments, spent, shares = MODELS[name](), [], []

    def timed(check):
        def call(*args, **kwargs):
            begun = clock()
            value = check(*args, **kwargs)
            spent.append(clock() - begun)
            return value

        return call

    with contextlib.ExitStack() as stack:
        for owner, names in CHECKS.items():
            for check in names:
                stack.enter_context(mock.patch.object(owner, check, timed(getattr(owner, check))))
        for seed in range(2):
            spent.clear()
            begun = clock()
            js.estimate(jax.random.key(seed), **arguments, progress=False)
            shares.append(100 * sum(spent) / (clock() - begun - sum(spent)))
    return dict(zip(("first call %", "later call %"), shares, strict=True))


def run(quick):
    names, env = list(MODELS)[: 1 if quick else None], {"JAX_ENABLE_X64": "0", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    return [
        Table("Added by the checks", [{"model": name} | in_fresh_process(added, name, env=env)[0] for name in names])
    ]

"""The numbers in the two Restore papers and in Kick-Kac's figure 2, beside ours from the same settings.

The rest are in `kkt`, `kkt_tables`, `perfect`, `restore_adaptive`, `restore_convergence`, `restore_radial` and
`unbiased`.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy import optimize

import jaxsamplers as js
from benchmarks.bench_kkt import mala
from benchmarks.harness import Table, quietly, timed
from jaxsamplers.kkt.pilot import plain_chains

KEY = jax.random.key(0)


def cauchy(scale):
    """Wang et al., section 6.2."""
    interval = js.distributions.custom(
        lambda key: jax.random.uniform(key, minval=-12, maxval=5),
        lambda x: jnp.where((x >= -12) & (x <= 5), -math.log(17), -jnp.inf),
    )
    levels = {"log_constant": math.log(17 * 0.0037), "rate_bound": 16.0, "floor": 4.0}
    logdensity, unstable = js.examples.get("cauchy-posterior").logdensity, js.restore.ornstein_uhlenbeck(1.0)
    sampler = js.restore.exact(js.restore.minimal(logdensity, interval, dynamics=unstable, **levels))
    count = int(30_000 * scale)
    result, seconds = timed(lambda key: js.run(key, sampler, num_replicates=count, num_draws=count), warm=False)
    yield f"seconds for {count:,} {result.guarantee} draws, with compilation", "a matter of seconds", seconds


def three_modes(scale):
    """Wang et al., section 6.3. In the long run a tour has two steps, and lasts for one unit of time."""
    law = js.distributions.mixture(list(map(js.distributions.gaussian, (-29.0, 3.0, 10.0), (0.01, 1.0, 1.0))))
    sampler = js.restore.jump(js.examples.get("three-modes").logdensity, js.kernels.rwm(1.0), law, log_constant=0.0)
    result = quietly(KEY, sampler, int(150_000 * scale))
    share = result.num_replicates / result.num_evaluations
    yield "share of steps that teleport", 0.46, share
    yield "process time for 50,000 steps", 27_000, 50_000 * share * math.exp(result.log_evidence)


def rates(name, count):
    """κ̃ and κ at draws from an example, whitened by Laplace's approximation, which is also μ.

    As in the paper, C is the least that keeps κ from being negative at any draw. That maximum makes κ very noisy.
    """
    example = js.examples.get(name)
    start, unravel = ravel_pytree(example.initial_position)

    def logdensity(x):
        return example.logdensity(unravel(x))

    downhill = jax.jit(jax.value_and_grad(lambda x: -logdensity(x)))
    mode = optimize.minimize(downhill, start, jac=True).x
    covariance = np.linalg.inv(-jax.hessian(logdensity)(mode))
    law = js.distributions.gaussian(mode, covariance)
    dynamics = js.restore.brownian(scale=np.linalg.cholesky(covariance))

    def at(x):
        return js.restore.partial_rate(logdensity, x, dynamics=dynamics), law.logdensity(x) - logdensity(x)

    draws = js.estimate(KEY, logdensity, start, target_ess=count, num_draws=count).draws
    partial, log_ratio = map(np.asarray, jax.lax.map(at, draws, batch_size=100))
    ratio = np.exp(log_ratio - log_ratio.max())
    return partial, partial + np.max(-partial / ratio) * ratio


def breast_cancer(scale):
    """McKimm et al., section 2.4.3 and figure 2."""
    partial, whole = rates("breast-cancer", int(100_000 * scale))
    yield "99.9% quantile of κ̃", 19.64, np.quantile(partial, 0.999)
    yield "99.9% quantile of κ", 9465, np.quantile(whole, 0.999)
    yield "mean of κ", 368, whole.mean()


def pumps(scale):
    """McKimm et al., section 5.3."""
    partial, whole = rates("pumps", int(100_000 * scale))
    yield "mean of κ⁺", 1, np.maximum(partial, 0).mean()
    yield "mean of κ", 1.9e7, whole.mean()


def cox_process(scale):
    """McKimm et al., section 5.4, on other simulated counts."""
    partial, whole = rates("cox-process", int(100_000 * scale))
    yield "99.99% quantile of κ⁺", 18.5, np.quantile(partial, 0.9999)
    yield "mean of κ⁺", 1.4, np.maximum(partial, 0).mean()
    yield "99.99% quantile of κ", 181, np.quantile(whole, 0.9999)
    yield "mean of κ", 19.5, whole.mean()


def two_gaussians(scale):
    """McKimm et al., section 5.6: standard Restore for 10,000 units of time. Ours is over 20 such runs."""
    example, law = js.examples.get("two-gaussians"), js.distributions.gaussian(np.zeros(2), 3.0)
    draws = js.estimate(KEY, example.logdensity, example.initial_position).draws
    log_constant = js.restore.pilot_levels(example.logdensity, law, draws).log_constant
    sampler = js.restore.diffusion(example.logdensity, law, log_constant=log_constant, rate_bound=1000.0)
    tours = int(10_000 * scale * math.exp(log_constant))
    runs = [timed(lambda _, key=key: quietly(key, sampler, tours), warm=False) for key in jax.random.split(KEY, 20)]
    errors = [result.mean - example.mean for result, _ in runs]
    yield "root mean square error of the mean", 0.00358, np.sqrt(np.mean(np.square(errors)))
    yield "seconds a run", 210, np.median([seconds for _, seconds in runs])


def fifteen_modes(scale):
    """Douc et al., figure 2, on other centres. Ours is over 32 chains, and the exact share is 0.054."""
    example, steps = js.examples.get("fifteen-modes"), int(1_000_000 * scale)
    target, start, light = example.logdensity, example.initial_position, example.starts[-1]
    region, anchors = js.kkt.level_set(-2 - math.log(14.8)), np.tile(start + 1.0, (32, 1))
    samplers = {
        ("MALA", "none"): plain_chains(target, mala(0.8), start, steps, 0, None),
        ("KKT", "found"): js.kkt.markov(
            target, mala(0.8), js.kernels.rwm(0.8), region, start, anchors=anchors, num_steps=steps, burn_in=0
        ),
    }
    for (name, theirs), sampler in samplers.items():
        result = quietly(KEY, sampler, 32, fn=lambda x: jnp.max(abs(x - light)) < 1.4)
        yield f"{name}'s share in the light-tailed mode", theirs, float(result.mean)


def run(quick):
    cases = (cauchy, three_modes, breast_cancer, pumps, cox_process, two_gaussians, fifteen_modes)
    rows = [
        {"example": case.__name__.replace("_", " "), "quantity": quantity, "the paper": theirs, "ours": ours}
        for case in (cases[1:2] if quick else cases)
        for quantity, theirs, ours in case(0.01 if quick else 1.0)
    ]
    return [Table("The papers' figures beside ours", rows)]

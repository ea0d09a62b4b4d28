"""Coupled HMC through `estimate` against BlackJAX NUTS, in hundreds of dimensions.

NUTS has a free warm-up with a diagonal mass matrix, and the better of 1 and 16 chains. Ours pays for its fit
and its tuning. Neither pays for compilation.
"""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

import jaxsamplers as js
from benchmarks import hard_targets
from benchmarks.harness import Table, timed


def logistic(dimension):
    """Simulated logistic regression, with five rows a coefficient and a standard normal prior."""
    rng = np.random.default_rng(0)
    design = rng.standard_normal((5 * dimension, dimension)) * 2 / np.sqrt(dimension)
    labels = np.sign(design @ rng.standard_normal(dimension) + rng.logistic(size=len(design)))
    signed = jnp.asarray(design * labels[:, None])
    return lambda x: jax.nn.log_sigmoid(signed @ x).sum() - jnp.sum(x**2) / 2


def counts(dimension):
    """Simulated Poisson counts in groups, whose log rates share a mean and a spread."""
    rng = np.random.default_rng(0)
    observed = rng.poisson(10 * np.exp(0.7 * rng.standard_normal(dimension - 2))).astype(float)

    def logdensity(x):
        mean, log_sd, rates = x[0], x[1], x[2:]
        prior = -jnp.sum((rates - mean) ** 2) * jnp.exp(-2 * log_sd) / 2 - len(rates) * log_sd
        return jnp.sum(observed * rates - 10 * jnp.exp(rates)) + prior - (mean**2 + log_sd**2) / 2

    return logdensity


TARGETS = {
    "logistic": logistic,
    "hierarchical counts": counts,
    "AR(1) Gaussian": lambda dimension: hard_targets.gaussian(dimension).logdensity,
}


def nuts_rate(logdensity, start, length):
    (state, parameters), _ = blackjax.window_adaptation(blackjax.nuts, logdensity).run(jax.random.key(0), start, 500)
    step = blackjax.nuts(logdensity, **parameters).step

    def chain(key, length):
        def move(state, key):
            state, _ = step(key, state)
            return state, state.position

        return jax.lax.scan(move, state, jax.random.split(key, length))[1]

    one = jax.jit(lambda key: chain(key, length)[None])
    many = jax.jit(lambda key: jax.vmap(lambda key: chain(key, length // 16))(jax.random.split(key, 16)))
    runs = [timed(one), timed(many)]
    return max(float(blackjax.diagnostics.effective_sample_size(x).min()) / seconds for x, seconds in runs)


def our_rate(logdensity, start, target_ess, warm):
    result, seconds = timed(
        lambda key: js.estimate(key, logdensity, start, method="coupled-hmc", target_ess=target_ess, progress=False),
        warm=warm,
    )
    return result.ess.min() / seconds


def row(name, dimension, quick):
    logdensity, start = TARGETS[name](dimension), jnp.zeros(dimension)
    default = our_rate(logdensity, start, 10_000, warm=True)
    long = None if quick else our_rate(logdensity, start, 50_000, warm=False)
    theirs = nuts_rate(logdensity, start, 320 if quick else 2400)
    return {
        "target": name,
        "dimension": dimension,
        "NUTS ESS/s": theirs,
        "ratio at ESS 10,000": default / theirs,
        "ratio at ESS 50,000": long and long / theirs,
    }


def run(quick):
    cases = [("AR(1) Gaussian", 30)] if quick else [(name, 200) for name in TARGETS]
    return [Table("Coupled HMC: effective samples a second over NUTS's", [row(*case, quick) for case in cases])]

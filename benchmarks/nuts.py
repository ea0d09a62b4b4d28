"""NUTS from BlackJAX and NumPyro, at their best, as peers."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.harness import clock, timed


def least_ess(chains):
    from numpyro.diagnostics import effective_sample_size

    return float(effective_sample_size(np.asarray(chains)).min())


def blackjax_rate(logdensity, start, draws, dense=True, chain_counts=(1, 32)):
    """Effective samples a second at the best chain count. The warm-up and compilation are free."""
    import blackjax

    warmup = blackjax.window_adaptation(blackjax.nuts, logdensity, is_mass_matrix_diagonal=not dense)
    (state, parameters), _ = warmup.run(jax.random.key(0), jnp.asarray(start), min(draws, 1000))
    step = blackjax.nuts(logdensity, **parameters).step

    def move(state, key):
        state, _ = step(key, state)
        return state, state.position

    def rate(count):
        def chain(key):
            return jax.lax.scan(move, state, jax.random.split(key, max(draws // count, draws // 20)))[1]

        def chains(key):
            return chain(key)[None] if count == 1 else jax.vmap(chain)(jax.random.split(key, count))

        positions, seconds = timed(jax.jit(chains))
        return least_ess(positions) / seconds

    return max(map(rate, chain_counts))


def numpyro_mcmc(logdensity, draws):
    from numpyro.infer import MCMC, NUTS

    kernel = NUTS(potential_fn=lambda x: -logdensity(x), dense_mass=True)
    return MCMC(kernel, num_warmup=min(draws, 1000), num_samples=draws, progress_bar=False)


def numpyro_rate(logdensity, start, draws):
    """The same for one NumPyro chain, through its kernel, since `MCMC.run` compiles on each call."""
    mcmc = numpyro_mcmc(logdensity, draws)
    mcmc.warmup(jax.random.key(0), init_params=jnp.asarray(start))

    def move(state, _):
        state = mcmc.sampler.sample(state, (), {})
        return state, state.z

    def chain(key):
        return jax.lax.scan(move, mcmc.post_warmup_state._replace(rng_key=key), length=draws)[1]

    positions, seconds = timed(jax.jit(chain))
    return least_ess(positions[None]) / seconds


def numpyro_cold(model, ess, draws=1000, sampling_seconds=0):
    """One chain at NumPyro's defaults: seconds to this ESS at its measured rate, divergences, and means with errors.

    The rate is measured on a block of `draws`, or on up to ten while `sampling_seconds` have not passed.
    """
    from numpyro.diagnostics import effective_sample_size
    from numpyro.infer import NUTS

    begun, kernel = clock(), NUTS(model)
    state = jax.tree.map(
        lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), kernel.init(jax.random.key(0), draws, None, (), {})
    )

    @jax.jit
    def chain(state):
        def move(state, _):
            state = kernel.sample(state, (), {})
            return state, (kernel.postprocess_fn((), {})(state.z), state.diverging)

        return jax.lax.scan(move, state, length=draws)

    state = jax.block_until_ready(chain(state))[0]
    warm, blocks = clock(), []
    while not blocks or (len(blocks) < 10 and clock() - warm < sampling_seconds):
        state, kept = chain(state)
        blocks.append(jax.device_get(kept))
    sampling = clock() - warm
    sites, diverging = jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)
    with np.errstate(invalid="ignore"):  # a constant entry has no ESS
        sizes = {name: np.ravel(effective_sample_size(site[None])) for name, site in sites.items()}
        means = {
            name: [np.ravel(site.mean(axis=0)).tolist(), (np.ravel(site.std(axis=0)) / np.sqrt(sizes[name])).tolist()]
            for name, site in sites.items()
        }
    least = min(size[size > 0].min() for size in sizes.values())
    return warm - begun + sampling * ess / least, int(diverging.sum()), means

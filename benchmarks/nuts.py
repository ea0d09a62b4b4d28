"""NUTS from BlackJAX, NumPyro and nutpie, at their best, as peers."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from benchmarks.harness import clock, timed

_UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
_MOST_RATED = 200  # data sets whose ESS is estimated
_FIRST_DRAWS, _MOST_DRAWS = 1000, 20_000  # of nutpie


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


def summarise(sites):
    """From one chain's draws of each site: the least ESS, and each site's means and standard errors."""
    from numpyro.diagnostics import effective_sample_size

    with np.errstate(invalid="ignore"):  # a constant entry has no ESS
        sizes = {name: np.ravel(effective_sample_size(site[None])) for name, site in sites.items()}
        means = {
            name: [np.ravel(site.mean(axis=0)).tolist(), (np.ravel(site.std(axis=0)) / np.sqrt(sizes[name])).tolist()]
            for name, site in sites.items()
        }
    return float(min(size[size > 0].min() for size in sizes.values())), means


def _strongly_typed(state):
    """So that a chain's first state and its later ones suit the same compiled program."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)


def numpyro_cold(model, ess, draws=1000, sampling_seconds=0):
    """One chain at NumPyro's defaults: its costs to this ESS at its measured rate, and means with errors.

    The rate is measured on a block of `draws`, or on up to ten while `sampling_seconds` have not passed.
    """
    from numpyro.infer import NUTS

    begun, kernel = clock(), NUTS(model)
    state = _strongly_typed(kernel.init(jax.random.key(0), draws, None, (), {}))

    def move(state, _):
        state = kernel.sample(state, (), {})
        return state, (kernel.postprocess_fn((), {})(state.z), state.diverging, state.num_steps)

    chain = jax.jit(lambda state: jax.lax.scan(move, state, length=draws)).lower(state).compile()
    compiled = clock()
    state, (*_, tuning) = jax.block_until_ready(chain(state))
    warm, blocks = clock(), []
    while not blocks or (len(blocks) < 10 and clock() - warm < sampling_seconds):
        state, kept = chain(state)
        blocks.append(jax.device_get(kept))
    sampling = clock() - warm
    sites, diverging, steps = jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)
    least, means = summarise(sites)
    seconds = warm - compiled + sampling * ess / least
    return {
        "seconds": compiled - begun + seconds,
        "compiled, s": seconds,
        "gradients": round(int(tuning.sum()) + int(steps.sum()) * ess / least),
        "diverged": int(diverging.sum()),
    }, means


def numpyro_vectorised(model, data, ess, chains, draws, quick=False):
    """So many chains for each data set, all in step under `vmap`: their costs to this ESS at the median one's rate.

    `data` has the model's arguments, with a leading axis. The warm-up and the timed block both have `draws` steps.
    If `quick`, the compiler hardly optimises, which saves most of the time of a small run and spoils the race.
    """
    from numpyro.infer.hmc import hmc
    from numpyro.infer.util import constrain_fn, initialize_model, potential_energy

    begun, data, key = clock(), jax.device_put(data), jax.random.key(0)
    first = jax.tree.map(lambda leaf: leaf[0], data)
    shapes = jax.eval_shape(lambda one: initialize_model(key, model, model_kwargs=one).param_info.z, first)
    origin, unravel = ravel_pytree(jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes))
    keys = jax.random.split(key, (len(jax.tree.leaves(data)[0]), chains))
    # NumPyro's own law of starts. Its search for a finite one is left out, since compiling that takes seconds.
    starts = np.random.default_rng(0).uniform(-2, 2, (*keys.shape, origin.size)).astype(origin.dtype)
    init, sample = hmc(potential_fn_gen=lambda one: lambda x: potential_energy(model, (), one, unravel(x)))

    def start(seed, one):
        return _strongly_typed(init(seed[1], draws, model_args=(one,), rng_key=seed[0]))

    def block(state, one):
        def move(state, _):
            state = sample(state, (one,))
            values = ravel_pytree(constrain_fn(model, (), one, unravel(state.z)))[0]
            return state, (values, state.diverging, state.num_steps)

        return jax.lax.scan(move, state, length=draws)

    def vectorised(function):
        return jax.jit(jax.vmap(jax.vmap(function, (0, None))), compiler_options=_UNOPTIMISED if quick else None)

    with jax.default_matmul_precision("highest"):  # as ours has. A GPU's default is too coarse for an accept step.
        state = jax.block_until_ready(vectorised(start)((keys, starts), data))
        advance = vectorised(block).lower(state, data).compile()
    compiled = clock()
    state, (*_, tuning) = jax.block_until_ready(advance(state, data))
    warm = clock()
    positions, diverging, steps = jax.device_get(advance(state, data)[1])
    sampling = clock() - warm
    blocks = ess / np.median([least_ess(one.astype(float)) for one in positions[:_MOST_RATED]])
    seconds = warm - compiled + sampling * blocks
    return {
        "seconds": compiled - begun + seconds,
        "compiled, s": seconds,
        "gradients": round(np.sum(np.asarray(tuning), dtype=float) + np.sum(steps, dtype=float) * blocks),
        "diverged": int(diverging.sum()),
    }


def nutpie_cold(model, ess):
    """One chain on a PyMC model, by the quicker of two adaptations: its costs to this ESS, and means with errors.

    A first call, which is free, finds how many draws are needed, and a second that makes them is timed. Whatever ESS
    that one lacks or has to spare is priced at the least time that a gradient took in any call.
    """
    import nutpie

    begun = clock()
    program = nutpie.compile_pymc_model(model)
    compiling, prices, runs = clock() - begun, [], []

    def sample(draws, low_rank):
        begun = clock()
        trace = nutpie.sample(
            program, draws=draws, chains=1, seed=0, progress_bar=False, low_rank_modified_mass_matrix=low_rank
        )
        seconds = clock() - begun
        tuning, steps = (int(stats["n_steps"].sum()) for stats in (trace.warmup_sample_stats, trace.sample_stats))
        prices.append(seconds / (tuning + steps))
        sites = {name: site.values[0] for name, site in trace.posterior.data_vars.items() if not name.endswith("__")}
        return seconds, tuning, steps, int(trace.sample_stats["diverging"].sum()), *summarise(sites)

    for adaptation, low_rank in (("diagonal", False), ("low-rank", True)):
        *_, least, _ = sample(_FIRST_DRAWS, low_rank)
        runs.append((adaptation, *sample(min(math.ceil(_FIRST_DRAWS * ess / least), _MOST_DRAWS), low_rank)))

    def costs(adaptation, seconds, tuning, steps, diverged, least, means):
        needed = steps * ess / least
        seconds += min(prices) * (needed - steps)
        found = {"seconds": compiling + seconds, "compiled, s": seconds, "gradients": round(tuning + needed)}
        return found | {"diverged": diverged, "adaptation": adaptation}, means

    return min((costs(*run) for run in runs), key=lambda run: run[0]["seconds"])

"""Perfect simulation: the factories' flips, the cost of an exact path, and the speed of a conditional SMC sweep."""

import jax
import numpy as np

import jaxsamplers as js
from benchmarks.harness import Table, clock, timed
from jaxsamplers.examples import state_space


def coin(key, chance):
    return jax.random.uniform(key) < chance


def factories(quick):
    rows, number = [], 20_000 if quick else 1_000_000
    for beta, chance in [(0.05, 0.05), (0.2, 0.2), (0.2, 0.5), (0.2, 0.9), (0.5, 0.5)]:
        sampler = js.perfect.residual_coin(coin, beta=beta, args=(chance,))
        result = js.run(jax.random.key(len(rows)), sampler, num_replicates=number, num_draws=0)
        rows.append(
            {
                "beta": beta,
                "p": chance,
                "z": float((result.mean - (1 - chance) / (1 - beta / 2)) / result.stderr),
                "mean flips": result.diagnostics["mean_flips"],
                "most flips": result.diagnostics["longest_replicate"],
            }
        )
    return Table(f"The (1 - p) / (1 - eps) coin at eps = beta / 2, over {number:,} outputs", rows)


def cost_of_a_draw(example, batches, draws):
    """Each batch has its own pilot filters, and their time is counted."""
    horizon = example.model.horizon
    options = {"num_draws": draws, "beta": 0.2, "epsilon": 0.1, "diagnostic": False}
    first, *keys = jax.random.split(jax.random.key(horizon), batches + 1)
    size = js.perfect_sample(first, example.model, **options | {"num_draws": 1}, lanes=1).diagnostics["num_particles"]
    start = clock()
    results = [js.perfect_sample(key, example.model, num_particles=size, lanes=1, **options) for key in keys]
    seconds = (clock() - start) / (batches * draws)
    sweeps = np.array([result.diagnostics["sweeps_per_draw"] for result in results])
    paths = np.concatenate([result.draws for result in results])
    return {
        "horizon": horizon,
        "particles": size,
        "sweeps a draw": sweeps.mean(),
        "its stderr": sweeps.std(ddof=1) / np.sqrt(batches),
        "flips a coin": np.mean([result.diagnostics["flips_per_coin"] for result in results]),
        "seconds a draw": seconds,
        "rms z of the means": np.sqrt(len(paths) * np.mean(((paths.mean(axis=0) - example.mean) / example.sd) ** 2)),
    }


def growth(quick):
    horizons, batches, draws = ((10,), 2, 10) if quick else ((25, 50, 100), 8, 30)
    rows = [cost_of_a_draw(state_space.absorbing_medium(horizon), batches, draws) for horizon in horizons]
    for row in rows:
        row["time over the first row's"] = row["seconds a draw"] / rows[0]["seconds a draw"]
    title = f"Exact paths in the absorbing medium: beta 0.2, eps 0.1, no diagnostic, {batches * draws} draws a row"
    return Table(title, rows, plot=("horizon", "seconds a draw"), log_axes="xy")


def other_examples():
    """Sections 7.2 and 7.3 of Lee, Doucet and Łatuszyński (2014), on other simulated data."""
    theirs = {"censored-sensors": ("a little over 120", "just over 5"), "linear-gaussian": (None, "under 6")}
    rows = [
        {"example": name, **cost_of_a_draw(js.examples.get(name), 4, 10), "their sweeps": sweeps, "their flips": flips}
        for name, (sweeps, flips) in theirs.items()
    ]
    return Table("Exact paths in the paper's other models, with the same settings and 40 draws a row", rows)


def their_sweep(example, size):
    """The same sweep in the `particles` package, or None if that is not installed."""
    try:
        from particles import kalman, mcmc, state_space_models
    except ImportError:
        return None
    model = kalman.LinearGauss(rho=0.9, sigma0=1.0, sigmaX=1.0, sigmaY=1.0)
    bootstrap = state_space_models.Bootstrap(ssm=model, data=example.observations)

    def sweep(_):
        smc = mcmc.CSMC(fk=bootstrap, N=size, ESSrmin=1.0, xstar=example.mean)
        smc.run()
        return smc.hist.extract_one_trajectory()

    return sweep


def sweep_speed(quick):
    horizon, size, repeats = (10, 256, 2) if quick else (100, 4096, 20)
    example = state_space.linear_gaussian(horizon)
    kernel = js.smc.iterated_conditional_smc(example.model, num_particles=size)
    state, theirs = kernel.init(example.mean), their_sweep(example, size)
    # The two take turns, so that a change in the machine's load falls on both.
    calls = [lambda key: kernel.step(key, state), *([theirs] if theirs else [])]
    times = 1000 * np.median([[timed(call)[1] for call in calls] for _ in range(repeats)], axis=0)
    ours, other = times[0], times[1] if theirs else None
    row = {"jaxsamplers, ms": ours, "particles, ms": other, "times as fast": other and other / ours}
    return Table(f"One conditional SMC sweep and path: linear Gaussian, horizon {horizon}, {size:,} particles", [row])


def run(quick):
    return [factories(quick), growth(quick), *([] if quick else [other_examples()]), sweep_speed(quick)]

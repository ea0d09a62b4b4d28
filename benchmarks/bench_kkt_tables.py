"""Tables 1 and 2 of Douc, Durmus, Enfroy and Olsson, in effective samples an evaluation, with tuned rivals added.

Every sampler starts from the same pool of near-stationary draws. An ESS comes from the spread of the chains' means,
so with 64 chains one coordinate's is uncertain by 18%. Where R-hat is well above 1 it flatters the sampler.
A value with its gradient counts as one evaluation. The paper's units are unclear, so only its ratios compare.
"""

import blackjax
import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.special import ndtri

import jaxsamplers as js
from benchmarks.bench_kkt import mala
from benchmarks.harness import Table, quietly
from jaxsamplers import kkt
from jaxsamplers.kkt.pilot import plain_chains

CHAINS = 64


class Bench:
    """One target on a flat vector, and a pool of draws from it."""

    def __init__(self, name, effort):
        example = js.examples.get(name)
        self.start, unravel = ravel_pytree(example.initial_position)
        self.logdensity = lambda x: example.logdensity(unravel(x))
        self.keys, self.effort = iter(jax.random.split(jax.random.key(0), 200)), effort
        self.pool = np.tile(self.start, (CHAINS, 1))

    def run(self, kernel, steps, teleport=None, **options):
        """Chains of `kernel`, alone or with `teleport` = (kernel, region, anchors), after a fifth as much burn-in."""
        steps, first, rest = max(int(steps * self.effort), 10), self.pool[0], self.pool[1:]
        if teleport is None:
            sampler = plain_chains(self.logdensity, kernel, first, steps, steps // 5, rest)
        else:
            sizes = {"num_steps": steps, "burn_in": steps // 5, "anchors": teleport[2], "starts": rest}
            sampler = kkt.markov(self.logdensity, kernel, *teleport[:2], first, **sizes)
        return quietly(next(self.keys), sampler, CHAINS, **options)

    def settle(self, kernel, steps):
        """Refill the pool, and return each coordinate's sd."""
        result = self.run(kernel, steps, num_draws=CHAINS)
        self.pool = result.draws
        return result.sd

    def pick_level(self, kernel, share, steps):
        sizes = {"share": share, "num_steps": max(int(steps * self.effort), 10), "starts": self.pool[1:]}
        return kkt.pick_level(next(self.keys), self.logdensity, kernel, self.pool[0], **sizes)

    def measure(self, *arguments):
        result = self.run(*arguments)
        share, r_hat = result.diagnostics["teleport_share"], result.diagnostics["r_hat"].max()
        return result.ess / (result.num_evaluations / 1.2), share, r_hat

    def nuts(self, steps):
        """BlackJAX's NUTS after its window adaptation. Only the leapfrog steps that a chain uses are counted."""
        steps = max(int(steps * self.effort), 10)
        adapt = blackjax.window_adaptation(blackjax.nuts, self.logdensity)
        nuts = blackjax.nuts(self.logdensity, **adapt.run(next(self.keys), self.pool[0], 1000)[0].parameters)

        def chain(arguments):
            def step(state, key):
                state, info = nuts.step(key, state)
                return state, (state.position, info.num_integration_steps)

            path, costs = jax.lax.scan(step, nuts.init(arguments[1]), jax.random.split(arguments[0], steps))[1]
            return path.mean(axis=0), path.var(axis=0, ddof=1), costs.sum()

        means, variances, costs = jax.lax.map(chain, (jax.random.split(next(self.keys), CHAINS), self.pool))
        between, within = np.var(means, axis=0, ddof=1), np.mean(variances, axis=0)
        total = within * (steps - 1) / steps + between
        return np.asarray(CHAINS * total / between / costs.sum()), None, float(np.sqrt(total / within).max())


def tuned_step(rate_at, step, wanted, power):
    """Acceptance is about 2 Φ(-k εᵖ), which gives a fixed-point iteration for the step ε."""
    for _ in range(6):
        rate = np.clip(rate_at(step), 0.01, 0.99)
        if abs(rate - wanted) < 0.02:
            break
        step *= float(np.clip((ndtri(wanted / 2) / ndtri(rate / 2)) ** (1 / power), 0.5, 2))
    return step


def tuned(bench, make, step, wanted, power, steps):
    return make(tuned_step(lambda e: bench.run(make(e), steps).diagnostics["acceptance_rate"], step, wanted, power))


def tuned_teleport(bench, kernel, share, steps):
    """A random walk that accepts a quarter of its moves, in the level set of this probability."""
    _, region, anchors = bench.pick_level(kernel, share, steps)

    def rate_at(step):
        return bench.run(kernel, steps, (js.kernels.rwm(step), region, anchors)).diagnostics["teleport_acceptance_rate"]

    return js.kernels.rwm(tuned_step(rate_at, 0.1, 0.25, 1)), region, anchors


def table(title, measured, paper, named, rest):
    """The first sampler is the baseline. `named` coordinates get columns of their own, and `rest` are summarised."""
    baseline, rows = next(iter(measured.values()))[0][rest].mean(), []
    for sampler, (ess, share, r_hat) in measured.items():
        rows.append(
            {
                "sampler": sampler,
                **{name: 1000 * ess[index] for name, index in named.items()},
                **{summary.__name__: summary(1000 * ess[rest]) for summary in (np.mean, np.var, np.min, np.max)},
                "mean / baseline": ess[rest].mean() / baseline,
                "paper's ratio": paper.get(sampler),
                "teleports %": None if share is None else 100 * share,
                "largest R-hat": r_hat,
            }
        )
    return Table(title, rows)


def volatility(effort):
    bench = Bench("stochastic-volatility", effort)
    bench.settle(js.kernels.hmc(0.02, 35), 60)
    sd = bench.settle(js.kernels.hmc(0.04, 35, jitter=0.5), 100)
    hmc = tuned(bench, lambda step: js.kernels.hmc(step, 35), 0.06, 0.7, 2, 30)
    langevin = tuned(bench, lambda step: js.kernels.mala(step, scale=sd), 0.2, 0.574, 3, 300)
    measured = {
        "HMC, 35 steps": bench.measure(hmc, 600),
        "KKT as in the paper": bench.measure(hmc, 2000, tuned_teleport(bench, hmc, 0.63, 50)),
        "MALA, tuned": bench.measure(langevin, 15_000),
    }
    if effort == 1:
        measured["NUTS"] = bench.nuts(300)
    title = "Table 1, stochastic volatility: ESS per 1,000 evaluations of alpha, beta and the z's"
    return table(title, measured, {"KKT as in the paper": 0.86 / 0.22}, {"alpha": 0, "beta": 1}, slice(2, None))


def lattice(effort):
    bench = Bench("ginzburg-landau", effort)
    bench.settle(mala(0.02), 500)
    bench.settle(mala(0.05), 2000)
    langevin = tuned(bench, js.kernels.mala, 0.35, 0.574, 3, 300)
    far = js.kernels.rwm(0.1), kkt.level_set(-100.0), np.full_like(bench.pool, 2.0)
    measured = {
        "MALA, γ = 0.001": bench.measure(mala(0.001), 40_000),
        "KKT as in the paper, γ = 0.1": bench.measure(mala(0.1), 5000, far),
        "MALA, γ = 0.1": bench.measure(mala(0.1), 5000),
        f"MALA, tuned: γ = {langevin.step_size**2 / 2:.2g}": bench.measure(langevin, 5000),
        "KKT around tuned MALA": bench.measure(langevin, 10_000, tuned_teleport(bench, langevin, 0.1, 300)),
    }
    if effort == 1:
        measured["NUTS"] = bench.nuts(300)
    title = "Table 2, Ginzburg-Landau: ESS per 1,000 evaluations of the 125 sites"
    return table(title, measured, {"KKT as in the paper, γ = 0.1": 908 / 34}, {}, slice(None))


def run(quick):
    return [lattice(0.02)] if quick else [volatility(1), lattice(1)]

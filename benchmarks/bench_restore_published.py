"""Adaptive Restore's algorithm 2 on the posteriors of McKimm et al., sections 5.2, 5.3 and 5.6.

The paper reports one process for each. A row here has several, each scored alone, so its error is what one process
typically gives. The times are shares of the paper's, so that the whole takes a few minutes and shows the trend.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy import optimize

import jaxsamplers as js
from benchmarks.harness import Table, clock, quietly


def whitened(name):
    """Appendix B: an example's log-density and mean in the coordinates where Laplace's approximation is N(0, I)."""
    example = js.examples.get(name)
    start, unravel = ravel_pytree(example.initial_position)

    def energy(x):
        return -example.logdensity(unravel(x))

    mode = optimize.minimize(jax.jit(jax.value_and_grad(energy)), start, jac=True).x
    precisions, axes = np.linalg.eigh(jax.jit(jax.hessian(energy))(mode))
    root = axes / np.sqrt(precisions)
    return lambda z: -energy(mode + jnp.dot(root, z)), np.linalg.solve(root, ravel_pytree(example.mean)[0] - mode)


def row(logdensity, mean, initial, count, additions, **settings):
    """The store keeps every point, as in the paper. It has room for so many `additions` in each unit of time."""
    capacity = math.ceil(additions * (settings["burn_in"] + settings["duration"])) + 1000
    sampler, begun = js.restore.adaptive(logdensity, initial, capacity=capacity, **settings), clock()
    result = quietly(jax.random.key(0), sampler, count, lanes=count, keep_replicates=True)
    seconds, found = clock() - begun, result.diagnostics
    if any("filled up" in warning for warning in result.warnings):
        raise RuntimeError(f"a store of {capacity:,} points was too small")
    distances = np.linalg.norm(found["replicate_means"] - mean, axis=1)
    return {
        "b": settings["burn_in"],
        "T": settings["duration"],
        "a": settings["dominance_time"],
        "K⁺": settings["rate_bound"],
        "K⁻": settings["addition_bound"],
        "processes": count,
        "distance: root mean square": np.sqrt(np.mean(distances**2)),
        "least": distances.min(),
        "most": distances.max(),
        "distance of their average": np.linalg.norm(result.mean - mean),
        "its stderr": np.linalg.norm(result.stderr),
        "distance of μ₀'s mean": np.linalg.norm(mean),
        "rates above K⁺, %": 100 * found["truncated_rates"] / result.num_evaluations,
        "seconds a process": seconds / count,
    }


def posterior(name, shares, count, rate_bound, addition_bound):
    """Section 5.2's settings, with its times b = 6 × 10⁶ and T = 10⁶ scaled by each share."""
    logdensity, mean = whitened(name)
    initial = js.distributions.gaussian(np.zeros(len(mean)))
    fixed = {"rate_bound": rate_bound, "addition_bound": addition_bound, "output_rate": 10.0, "dominance_time": 1000.0}
    return [
        row(logdensity, mean, initial, count, 1.3, burn_in=6e6 * part, duration=1e6 * part, **fixed) for part in shares
    ]


def pump_bounds(draws):
    """Section 5.3 gives no settings. As in section 5.2, K⁺ is the 99.9% quantile of κ̃, and K⁻ the least seen."""
    logdensity, mean = whitened("pumps")
    points = js.estimate(jax.random.key(1), logdensity, mean, target_ess=draws, num_draws=draws).draws
    rates = np.asarray(jax.jit(jax.vmap(lambda z: js.restore.partial_rate(logdensity, z)))(points))
    return float(np.quantile(rates, 0.999)), float(-rates.min())


def two_gaussians(share, count):
    """Section 5.6, which gives no K⁻. Here κ̃ is above -1.02 everywhere."""
    example, initial = js.examples.get("two-gaussians"), js.distributions.gaussian(np.zeros(2), 3.0)
    settings = {"rate_bound": 20.0, "addition_bound": 1.02, "output_rate": 1.0, "dominance_time": 10_000.0}
    return row(
        example.logdensity, example.mean, initial, count, 0.4, burn_in=9e5 * share, duration=1e5 * share, **settings
    )


def run(quick):
    mixtures = [two_gaussians(share, 8) for share in ((1e-3,) if quick else (0.01, 0.1))]
    tables = [Table("Section 5.6, two Gaussians: the paper's root mean square error is 0.0555", mixtures)]
    if not quick:
        pumps = posterior("pumps", (1e-4, 1e-3, 4e-3), 8, *pump_bounds(100_000))
        tables.append(Table("Section 5.3, the pumps, whitened", pumps))
        cancer = posterior("breast-cancer", (1e-4, 1e-3), 8, 19.64, 5.2)
        tables.append(Table("Section 5.2, breast cancer, whitened: the paper's distance is 0.014", cancer))
    return tables

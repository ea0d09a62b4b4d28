"""A short run of each family and of `estimate_many`, held to exact answers."""

import sys
import traceback

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxsamplers as js
from benchmarks.batches import regression

MAX_Z = 5.0  # One of 700 right answers, with normal errors, passes it about once in 2,500 runs.
MAX_STDERR = 0.2  # beyond which a small z says little
_MOST_CHECKED = 100  # data sets of a batch


def _flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)], dtype=float)


def judged(results, means, log_evidences):
    """The columns of a table. Each result has a row of exact means, and an exact log evidence or None."""
    errors, stderrs = [], []
    for result, mean, log_evidence in zip(results, means, log_evidences, strict=True):
        errors.extend(_flat(result.mean) - mean)
        stderrs.extend(_flat(result.stderr))
        if log_evidence is not None:
            errors.append(result.log_evidence - log_evidence)
            stderrs.append(result.log_evidence_stderr)
    z, stderr = float(np.max(np.abs(errors) / stderrs)), float(np.max(stderrs))
    return {
        "answers": len(errors),
        "largest z": z,
        "largest standard error": stderr,
        "warnings": sum(len(result.warnings) for result in results),
        "right": z < MAX_Z and stderr < MAX_STDERR,
    }


def regressions(count, rows=30, columns=3):
    """A batch of them, whose predictors are correlated."""
    rng = np.random.default_rng(0)
    return regression(rng, rng.normal(size=(count, rows, columns)) + 0.3 * rng.normal(size=(count, rows, 1)))


def fit_batch(key, batch, ess):
    problem = js.from_numpyro(batch.model, **batch.one(0))
    return js.estimate_many(key, **problem, data=batch.data, target_ess=ess, progress=False)


def judged_batch(fits, batch):
    count = min(len(fits), _MOST_CHECKED)
    return judged([fits[index] for index in range(count)], *batch.answers(count))


def _log_gammas(x):
    """The logs of two Gamma(3) variables."""
    return jnp.sum(3 * x - jnp.exp(x))


def _on_log_gammas(key, sampler, count, evidence=True):
    result = js.run(key, sampler, num_replicates=count, progress=False)
    return judged([result], [special.digamma(3)], [2 * special.gammaln(3) if evidence else None])


def _law():
    return js.distributions.student_t(np.ones(2), 0.5, degrees_of_freedom=5)


def restore(key):
    return _on_log_gammas(key, js.restore.jump(_log_gammas, js.kernels.mala(0.6), _law(), log_constant=1.0), 20_000)


def unbiased(key):
    pairs = js.unbiased.coupled_mcmc(_log_gammas, js.kernels.rwm(0.8), _law(), k=40, m=200, lag=40)
    return _on_log_gammas(key, pairs, 1000, evidence=False)


def kick_kac(key):
    return _on_log_gammas(key, js.kkt.memoryless(_log_gammas, js.kernels.mala(0.6), _law(), log_constant=1.0), 20_000)


def perfect(key):
    """A queue that grows by one, or else empties. Its length is geometric."""
    emptying = 0.4
    kernel = js.perfect.atomic_kernel(lambda key, n: jnp.where(jax.random.uniform(key) < emptying, 0, n + 1), 0)
    result = js.run(key, js.perfect.multigamma(kernel, beta=emptying / 2), num_replicates=4000, progress=False)
    return judged([result], [1 / emptying - 1], [None])


def many(key):
    batch = regressions(16)
    return judged_batch(fit_batch(key, batch, 1000), batch)


CHECKS = {
    "jump Restore": restore,
    "coupled chains": unbiased,
    "memoryless Kick-Kac": kick_kac,
    "perfect draws": perfect,
    "estimate_many": many,
}


def rows():
    """One for each check. A check that raises is not right, and the others still run."""
    found = []
    for name, check in CHECKS.items():
        try:
            found.append({"method": name} | check(jax.random.key(0)))
        except Exception:
            traceback.print_exc()
            found.append({"method": name, "right": False})
        print(found[-1], file=sys.stderr, flush=True)
    columns = max(found, key=len)
    return [dict.fromkeys(columns) | row for row in found]

"""Each kind of model in the gallery, from both libraries, against NumPyro's NUTS and against each other.

Each fit then goes through the checks of `gallery/checks.py`.
Some kinds run by `python -m benchmarks.bench_gallery NAME...`.
"""

import sys
import warnings

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

import jaxsamplers as js
from benchmarks.gallery import checks, in_numpyro
from benchmarks.harness import Table


def by_nuts(model):
    """Each site's mean and its error."""
    chain = MCMC(NUTS(model, target_accept_prob=0.95), num_warmup=1000, num_samples=8000, progress_bar=False)
    chain.run(jax.random.key(0))
    draws = {name: np.asarray(values, float) for name, values in chain.get_samples().items()}
    draws.pop("x_unobserved", None)  # under NUTS the entries that were seen have no prior, and drift
    with np.errstate(invalid="ignore"):  # a constant has no ESS
        return {name: (x.mean(0), x.std(0) / np.sqrt(effective_sample_size(x[None]))) for name, x in draws.items()}


def judged(kind, seed, reference, *, whole=True):
    """The largest miss in standard errors, with any warnings, and the result. Or the refusal."""
    try:
        with warnings.catch_warnings(action="ignore", category=js.ReliabilityWarning):  # the table names them
            result = js.estimate(
                jax.random.key(seed), **(problem := kind.read()), target_ess=4000, num_draws=1000, progress=False
            )
    except (TypeError, ValueError, js.SamplingError) as error:
        return f"refused: {str(error)[:110]}", None
    if whole:
        checks.logdensity(kind, problem)
        checks.report(kind, result)
    shared = [name for name in reference if np.shape(result.mean.get(name, [[[]]])) == np.shape(reference[name][0])]
    misses = [abs(result.mean[n] - reference[n][0]) / np.hypot(result.stderr[n], reference[n][1]) for n in shared]
    codes = "".join(f", warns of {warning.code}" for warning in result.warnings)
    return f"z {max(map(np.nanmax, misses)):.1f}{codes}", result


def table(kinds, *, with_pymc=True):
    rows = []
    for name in kinds:
        model = getattr(in_numpyro, name)
        reference = by_nuts(model)
        first, one = judged(checks.InNumPyro(name), 1, reference, whole=with_pymc)
        second, other = judged(checks.InPyMC(name), 2, reference) if with_pymc else (None, None)
        gap = one and other and one.log_evidence - other.log_evidence
        gap = gap and abs(gap) / np.hypot(one.log_evidence_stderr, other.log_evidence_stderr)
        rows.append({"kind": name.replace("_", " "), "NumPyro": first, "PyMC": second, "z between evidences": gap})
        print(rows[-1], file=sys.stderr, flush=True)
    return Table("The largest miss of a mean against NUTS, in standard errors", rows)


def run(quick):
    return [table(checks.KINDS[:1], with_pymc=False) if quick else table(checks.KINDS)]


if __name__ == "__main__":
    print(table(sys.argv[1:] or checks.KINDS).markdown())

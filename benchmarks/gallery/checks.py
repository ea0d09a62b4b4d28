"""A kind of model in one library, beside what that library itself makes of it. Each check asserts."""

import functools
import inspect
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxsamplers as js
from benchmarks.gallery import in_numpyro

KINDS = [
    name
    for name, value in vars(in_numpyro).items()
    if inspect.isfunction(value) and value.__module__ == in_numpyro.__name__ and not name.startswith("_")
]


class InNumPyro:
    def __init__(self, kind):
        self.model = getattr(in_numpyro, kind)

    def read(self):
        return js.from_numpyro(self.model)

    def own_logdensity(self):
        from numpyro.infer.util import potential_energy

        def logdensity(position, discrete):
            from numpyro import handlers

            values = {name.removesuffix("_unconstrained"): value for name, value in position.items()}
            return -potential_energy(handlers.seed(handlers.substitute(self.model, discrete), 0), (), {}, values)

        return jax.jit(logdensity)

    def own_predictions(self, data):
        from numpyro.infer import Predictive

        draws = {name: rows.values.reshape(-1, *rows.shape[2:]) for name, rows in data.posterior.items()}
        return Predictive(self.model, draws, return_sites=["y"])(jax.random.key(0), y=None)


class InPyMC:
    def __init__(self, kind):
        import pymc as pm

        from benchmarks.gallery import in_pymc

        with pm.Model(coords=in_pymc.COORDS) as self.model:
            getattr(in_pymc, kind)()

    def read(self):
        return js.from_pymc(self.model)

    def own_logdensity(self):
        """Missing counts, which nothing else uses, are left out."""
        counts = [value for value in self.model.discrete_value_vars if value.name.endswith("_unobserved")]
        terms = [
            term
            for term in (*self.model.basic_RVs, *self.model.potentials)
            if self.model.rvs_to_values.get(term) not in counts
        ]
        function = self.model.compile_fn(
            self.model.logp(terms), inputs=[v for v in self.model.value_vars if v not in counts], mode="FAST_COMPILE"
        )
        return lambda position, discrete: function(position | discrete)

    def own_predictions(self, data):
        import pymc as pm

        with warnings.catch_warnings(action="ignore", category=UserWarning):  # that predictions ignore a potential
            new = pm.sample_posterior_predictive(
                data, self.model, progressbar=False, random_seed=0
            ).posterior_predictive
        return {name: rows.values.reshape(-1, *rows.shape[2:]) for name, rows in new.items()}


def logdensity(kind, problem):
    """At random points it is the library's own, but for a constant. Discrete variables get random values."""
    rng, function, own = np.random.default_rng(0), problem["logdensity"].function.function, kind.own_logdensity()
    summed = getattr(function, "__self__", None)
    ours = jax.jit(summed.joint if summed else lambda position, _: function(position))
    draw, gaps = jax.jit(summed.draw if summed else lambda *_: {}), []
    for _ in range(5):
        position = {
            name: start + rng.normal(0, 0.3, start.shape) * (not name.endswith("_unobserved"))
            for name, start in problem["initial_position"].items()
        }
        discrete = draw(position, jax.random.key(rng.integers(2**31)))
        gaps.append(ours(position, discrete) - own(position, jax.device_get(discrete)))
    assert np.isfinite(gaps).all()
    assert np.ptp(gaps) < 1e-8, f"the log-densities differ by {np.ptp(gaps):.2g}"


def report(kind, result):
    """ArviZ, LOO, the library's own predictions, the table, the pictures, and a save and load."""
    import arviz
    from matplotlib import pyplot

    data = result.to_arviz()
    for name in [name for name in data.log_likelihood.data_vars if name.startswith("y")]:
        with warnings.catch_warnings(action="ignore"):  # of Pareto shapes, which are the model's own affair
            score = arviz.loo(data, var_name=name) if data.log_likelihood[name].ndim > 2 else None
        assert score is None or np.isfinite(getattr(score, "elpd_loo", None) or score.elpd)
    own = kind.own_predictions(data)
    for name in set(own) & set(data.posterior_predictive.data_vars):
        ours = data.posterior_predictive[name].values.reshape(own[name].shape)
        # Both are drawn at the same parameters, so the differences are independent, and as often above 0 as below.
        for change in (functools.partial(np.subtract, 0), lambda rows, ours=ours: abs(rows - np.median(ours, axis=0))):
            signs = np.sign(change(ours) - change(np.asarray(own[name], float)))
            assert np.all(abs(signs.sum(axis=0)) <= 5 * np.sqrt(abs(signs).sum(axis=0))), (
                f"{name} is predicted differently"
            )
    with tempfile.TemporaryDirectory() as folder:
        result.save(Path(folder) / "result.npz")
        loaded = js.load(Path(folder) / "result.npz")
    assert loaded.to_arviz().posterior.equals(data.posterior)
    assert loaded.summary() == result.summary()
    assert result.summary().splitlines()[3].startswith(result._labels["order"][0])
    js.plots.marginals(loaded)
    js.plots.intervals(loaded)
    pyplot.close("all")

"""Models drawn at random, each with data sets and their exact answers.

A model is written once, against a library: NumPyro, PyMC, or SciPy, which simulates and does the quadrature. A bare
log-density is the NumPyro model behind a plain function, so that `estimate` sees neither its prior nor its sites.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxsamplers as js

ROWS = 24
#: Each family in SciPy, by the parameters that both libraries take.
SCIPY = {
    "Normal": stats.norm,
    "Laplace": stats.laplace,
    "Logistic": stats.logistic,
    "Gumbel": stats.gumbel_r,
    "Cauchy": stats.cauchy,
    "StudentT": stats.t,
    "Beta": stats.beta,
    "Poisson": stats.poisson,
    "Binomial": stats.binom,
    "LogNormal": lambda mu, sd: stats.lognorm(sd, scale=np.exp(mu)),
    "Gamma": lambda shape, rate: stats.gamma(shape, scale=1 / rate),
    "Exponential": lambda rate: stats.expon(scale=1 / rate),
    "HalfNormal": lambda sd: stats.halfnorm(scale=sd),
    "HalfCauchy": lambda scale: stats.halfcauchy(scale=scale),
    "Uniform": lambda low, high: stats.uniform(low, high - low),
    "NegativeBinomial": lambda mean, size: stats.nbinom(size, size / (size + mean)),
}
#: A reading's family and parameters, given a linear predictor and a positive parameter.
LIKELIHOODS = {
    "normal": lambda xp, eta, s: ("Normal", eta, s),
    "cauchy": lambda xp, eta, s: ("Cauchy", eta, s),
    "laplace": lambda xp, eta, s: ("Laplace", eta, s),
    "logistic": lambda xp, eta, s: ("Logistic", eta, s),
    "gumbel": lambda xp, eta, s: ("Gumbel", eta, s),
    "student": lambda xp, eta, s: ("StudentT", 1 + s, eta, 0.5),
    "squared": lambda xp, eta, s: ("Normal", eta**2, s),
    "gamma": lambda xp, eta, s: ("Gamma", s, s * xp.exp(-eta)),
    "beta": lambda xp, eta, s: ("Beta", 1 + 5 * s / (1 + xp.exp(-eta)), 1 + 5 * s / (1 + xp.exp(eta))),
    "softplus counts": lambda xp, eta, s: ("Poisson", s + 8 * xp.log1p(xp.exp(eta))),
    "overdispersed": lambda xp, eta, s: ("NegativeBinomial", 20 * xp.exp(eta), s),
    "cloglog": lambda xp, eta, s: ("Binomial", 6, 0.01 + (1 - xp.exp(-xp.exp(eta))) / (1.02 + s / 5)),
}
#: Of a positive parameter, given a width.
PRIORS = {
    "half-Cauchy": lambda width: ("HalfCauchy", width),
    "half-normal": lambda width: ("HalfNormal", width),
    "log-normal": lambda width: ("LogNormal", 0.0, width / 2),
    "exponential": lambda width: ("Exponential", 1 / width),
}


def log_prob(family, value, *parameters):
    law = SCIPY[family](*parameters)
    return (law.logpmf if hasattr(law, "logpmf") else law.logpdf)(value)


class Scipy:
    """Takes each parameter's values as given. It adds up the log joint, or draws the readings if it has an `rng`."""

    xp = np

    def __init__(self, values, rng=None):
        self.values, self.rng, self.total = values, rng, 0.0

    def sample(self, name, family, *parameters):
        self.total = self.total + log_prob(family, self.values[name], *parameters)
        return np.asarray(self.values[name])[..., None]

    def observe(self, readings, family, *parameters):
        if self.rng:
            self.readings = SCIPY[family](*parameters).rvs(ROWS, self.rng)
        else:
            self.total = self.total + log_prob(family, readings, *parameters).sum(axis=-1)

    def factor(self, terms):
        self.total = self.total + terms.sum(axis=-1)


class Numpyro:
    xp = jnp

    def sample(self, name, family, *parameters, size=(), readings=None):
        import numpyro

        law = getattr(numpyro.distributions, family.replace("NegativeBinomial", "NegativeBinomial2"))(*parameters)
        return numpyro.sample(name, law.expand(size) if size else law, obs=readings)

    def observe(self, readings, *law):
        self.sample("y", *law, readings=readings)

    def factor(self, terms):
        import numpyro

        numpyro.factor("y", terms.sum())


class Pymc:
    def __init__(self):
        import pymc
        import pytensor.tensor

        self.pm, self.xp = pymc, pytensor.tensor

    def sample(self, name, family, *parameters, size=None, readings=None):
        named = dict(zip(("nu", "mu", "sigma"), parameters, strict=True)) if family == "StudentT" else {}
        return getattr(self.pm, family)(name, *parameters * (not named), **named, shape=size, observed=readings)

    def observe(self, readings, *law):
        self.sample("y", *law, readings=readings)

    def factor(self, terms):
        self.pm.Potential("y", terms.sum())


@dataclasses.dataclass
class Kind:
    """`model(library, **data)`, and `simulate(rng)`, which gives data and the exact means and log evidence.

    The means are of the parameters in `judged`. A positive one goes by its logarithm, since it may have no mean.
    """

    name: str
    model: Callable
    simulate: Callable
    judged: dict[str, bool]  # whether each is positive

    def arguments(self, library, data):
        """For `estimate`. The bare function is made once, so that new data compile nothing."""
        if library == "PyMC":
            with (pymc := Pymc()).pm.Model() as model:
                self.model(pymc, **{name: pymc.pm.Data(f"{name}_data", value) for name, value in data.items()})
            return js.from_pymc(model) | {"fn": self._quantities}
        problem = js.from_numpyro(self._in_numpyro, **data) | {"fn": self._quantities}
        if library == "NumPyro":
            return problem
        start = {label.removesuffix("_unconstrained"): leaf for label, leaf in problem["initial_position"].items()}
        return {"logdensity": self._bare, "initial_position": start, "args": (data,), "fn": self._quantities}

    def _in_numpyro(self, **data):
        self.model(Numpyro(), **data)

    def _bare(self, position, data):
        from numpyro.infer.util import potential_energy

        return -potential_energy(self._in_numpyro, (), data, position)

    def _quantities(self, position):
        labels = {label.split("_")[0]: label for label in position}
        return jnp.stack([position[labels[name]] for name in self.judged])


def about(centre, width, reach, count=300):
    """Points that crowd about a centre, and the log of their spacing."""
    line = np.linspace(-1, 1, count) * np.arcsinh(reach / width)
    return centre + width * np.sinh(line), np.log(width * np.cosh(line) * (line[1] - line[0]))


def on_a_grid(model, data, judged, *axes):
    points = np.meshgrid(*(axis[0] for axis in axes), indexing="ij", sparse=True)
    values = {name: np.exp(at) if judged[name] else at for name, at in zip(judged, points, strict=True)}
    with np.errstate(all="ignore"):
        model(library := Scipy(values), **data)
    jacobian = sum(at for name, at in zip(judged, points, strict=True) if judged[name])
    logs = np.nan_to_num(library.total, nan=-np.inf, neginf=-np.inf) + jacobian + axes[0][1][:, None] + axes[1][1]
    return np.array([*(np.sum(special.softmax(logs) * at) for at in points), special.logsumexp(logs)])


def regression(rng):
    likelihood, prior = rng.choice(list(LIKELIHOODS)), rng.choice(list(PRIORS))
    judged = {"b": False, "s": True}

    def model(library, x, widths, y):
        eta = 0.3 + library.sample("b", "Normal", 0.0, widths[0]) * x
        library.observe(y, *LIKELIHOODS[likelihood](library.xp, eta, library.sample("s", *PRIORS[prior](widths[1]))))

    def simulate(rng):
        unit, slope, positive = rng.choice([0.05, 1, 30]), rng.normal(0, 0.5), rng.uniform(0.5, 2.5)
        data = {"x": unit * (rng.normal(size=ROWS) + rng.choice([0, 1.5])), "widths": rng.choice([2.5, 5.0], 2)}
        data["widths"][0] /= min(unit, 1)
        model(library := Scipy({"b": slope / unit, "s": positive}, rng), **data, y=None)
        data["y"] = library.readings
        # Where the likelihood levels off, the slope has mass as far out as its prior does.
        axes = (
            about(slope / unit, 0.05 / unit, max(15 / unit, 7 * data["widths"][0]), 500),
            about(np.log(positive), 0.2, 18),
        )
        return data, on_a_grid(model, data, judged, *axes)

    return Kind(f"{likelihood} regression, {prior}", model, simulate, judged)


def mixture(rng):
    """Two means. Their labels are swapped by a symmetry, or nearly."""
    share, judged = rng.choice([0.5, 0.4]), {"first": False, "second": False}

    def model(library, y):
        xp, means = library.xp, [library.sample(name, "Normal", 0.0, 5.0) for name in judged]
        parts = [np.log(weight) - (y - mean) ** 2 / 2 for weight, mean in zip((share, 1 - share), means, strict=True)]
        library.factor(xp.logaddexp(*parts))

    def simulate(rng):
        data = {"y": rng.normal(rng.normal(0, 3, 2)[(rng.random(ROWS) > share) * 1])}
        return data, on_a_grid(model, data, judged, *[about(0.0, 6.0, 25, 400)] * 2)

    return Kind(f"mixture, share {share}", model, simulate, judged)


def period(rng):
    """A log frequency with dozens of peaks, and a signal that may be too weak to pick one."""
    judged = {"frequency": True, "amplitude": False}

    def model(library, t, y):
        frequency, amplitude = (
            library.sample("frequency", "Gamma", 4.0, 3.0),
            library.sample("amplitude", "Normal", 0, 1),
        )
        library.observe(y, "Normal", amplitude * library.xp.sin(frequency * t), 0.5)

    def simulate(rng):
        data = {"t": rng.uniform(0, 40, ROWS)}
        model(library := Scipy({"frequency": rng.gamma(4, 1 / 3), "amplitude": rng.normal()}, rng), **data, y=None)
        data["y"] = library.readings
        return data, on_a_grid(model, data, judged, about(0.7, 1.0, 7, 5000), about(0.0, 2.0, 6, 90))

    return Kind("period", model, simulate, judged)


def latent_gaussian(rng, series):
    """Effects about a mean, or a random walk, with an unknown scale and read once through unit noise."""
    prior, centred, size = rng.choice(list(PRIORS)), rng.random() < 0.6, int(rng.choice([6, 20, 50]))
    root = np.tril(np.ones((size, size))) if series else np.eye(size)
    spectrum, axes = np.linalg.eigh(root @ root.T)

    def model(library, width, y):
        level, scale = library.sample("level", "Normal", 0.0, 5.0), library.sample("scale", *PRIORS[prior](width[0]))
        if not centred:
            states = level + scale * library.xp.dot(root, library.sample("z", "Normal", 0.0, 1.0, size=(size,)))
        elif series:
            states = level + library.xp.cumsum(library.sample("z", "Normal", 0.0, scale, size=(size,)))
        else:
            states = library.sample("z", "Normal", level, scale, size=(size,))
        library.observe(y, "Normal", states, 1.0)

    def simulate(rng):
        scale, width = rng.choice([0.1, 0.5, 1.0, 3.0]) / (1 + 2 * series), rng.choice([1.0, 5.0], 1)
        y = rng.normal(0, 3) + scale * root @ rng.normal(size=size) + rng.normal(size=size)
        logs, spacing = about(np.log(scale), 0.2, 30, 2000)
        variances, ones, turned = 1 + np.exp(2 * logs)[:, None] * spectrum, axes.sum(axis=0), y @ axes
        precision, pull = 1 / 25 + (ones**2 / variances).sum(axis=1), (ones * turned / variances).sum(axis=1)
        misfit = (turned**2 / variances + np.log(2 * np.pi * variances)).sum(axis=1) - pull**2 / precision
        family, *parameters = PRIORS[prior](width[0])
        joint = log_prob(family, np.exp(logs), *parameters) + logs + spacing - (misfit + np.log(25 * precision)) / 2
        weights = special.softmax(joint)
        return {"width": width, "y": y}, np.array(
            [weights @ (pull / precision), weights @ logs, special.logsumexp(joint)]
        )

    name = f"{'centred' if centred else 'non-centred'} {'series' if series else 'hierarchy'} of {size}, {prior}"
    return Kind(name, model, simulate, {"level": False, "scale": True})


#: Each sort of model, and how often it is drawn.
SORTS = {
    "regression": (regression, 0.45),
    "hierarchy": (lambda rng: latent_gaussian(rng, False), 0.25),
    "series": (lambda rng: latent_gaussian(rng, True), 0.14),
    "mixture": (mixture, 0.08),
    "period": (period, 0.08),
}
LIBRARIES = ("NumPyro", "PyMC", "bare")

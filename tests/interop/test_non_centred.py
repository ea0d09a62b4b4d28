"""A model's hierarchy is read in either form, with the noise of its data."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxsamplers as js
from jaxsamplers.maps.fields import Field
from jaxsamplers.maps.non_centring import NonCentring
from jaxsamplers.maps.sample import Sample
from jaxsamplers.targets.target import make_target
from tests.exact import assert_evidence, assert_mean

numpyro, pm = map(pytest.importorskip, ("numpyro", "pymc"))
dist = numpyro.distributions

GROUP = np.array([0, 0, 0, 1, 2, 2, 3, 3, 3, 3])
Y = np.random.default_rng(0).normal(size=len(GROUP)) + 0.5 * GROUP
FORMS = {
    "shifted, then indexed": lambda mu, tau, z: (mu + tau * z)[GROUP],
    "scaled, then indexed": lambda mu, tau, z: (z * tau)[GROUP] + mu,
    "indexed first": lambda mu, tau, z: mu + z[GROUP] * tau,
    "by a precision": lambda mu, tau, z: (mu - z / (1 / tau))[GROUP],
}


def in_numpyro(form, width=1.0):
    def model():
        mu, tau = numpyro.sample("mu", dist.Normal(0, 2)), numpyro.sample("tau", dist.HalfNormal())
        if form:
            mean = form(mu, tau, numpyro.sample("z", dist.Normal(jnp.zeros(4), width)))
        else:
            mean = numpyro.sample("z", dist.Normal(mu, tau).expand([4]))[GROUP]
        numpyro.sample("y", dist.Normal(mean, numpyro.sample("sigma", dist.HalfNormal())), obs=Y)

    return js.from_numpyro(model)


def in_pymc(form, width=1.0):
    with pm.Model():
        mu, tau = pm.Normal("mu", 0, 2), pm.HalfNormal("tau")
        mean = form(mu, tau, pm.Normal("z", 0, width, shape=4)) if form else pm.Normal("z", mu, tau, shape=4)[GROUP]
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=Y)
        return js.from_pymc()


def layer_of(problem):
    target = make_target(problem["logdensity"], problem["initial_position"])
    return target, NonCentring.of(target.function, target.layout)


def assert_standard(target, layer, name, precision, information):
    """Behind the layer the site is a standard normal, whatever the others are."""
    blank = target.layout.unflatten(np.zeros(target.dimension))
    fields = (target.layout.flatten(blank | {name: part}) for part in (precision, information))
    layer = dataclasses.replace(layer, **dict(zip(("precision", "information"), fields, strict=True)))
    points = np.random.default_rng(1).normal(size=(3, target.dimension))
    gradients = jax.jit(jax.vmap(jax.grad(dataclasses.replace(target, warp=layer).raw)))(points)
    for point, gradient in zip(points, gradients, strict=True):
        np.testing.assert_allclose(*(target.layout.unflatten(row)[name] for row in (gradient, -point)), atol=1e-6)


@pytest.mark.parametrize("read", [in_numpyro, in_pymc])
@pytest.mark.parametrize("form", [None, *FORMS])
def test_exact_readings_give_the_exact_conditional_law(x64, read, form):
    assert_standard(*layer_of(read(FORMS.get(form))), "z", 1.0 * np.bincount(GROUP), np.bincount(GROUP, Y))


@pytest.mark.parametrize("read", [in_numpyro, in_pymc])
def test_a_site_that_is_not_standard_or_not_scaled_is_left_alone(x64, read):
    assert layer_of(read(FORMS["indexed first"], width=3.0))[1] is None
    assert layer_of(read(lambda mu, tau, z: mu + tau + 2 * z[GROUP]))[1] is None


def test_sites_that_scale_one_another_are_not_both_moved(x64):
    def model():
        first, second = (numpyro.sample(name, dist.Normal().expand([len(Y)])) for name in "ab")
        numpyro.sample("y", dist.Normal(first * second), obs=Y)

    target, layer = layer_of(js.from_numpyro(model))
    assert layer.scaled == ("a",)
    assert_standard(target, layer, "a", np.ones(len(Y)), np.zeros(len(Y)))  # what is read is the residual


BASIS, GAPS = np.random.default_rng(2).normal(size=(len(Y), 6)), abs(np.subtract.outer(*[np.arange(len(Y))] * 2))
FIELDS = {
    "centred steps": lambda tau: jnp.cumsum(numpyro.sample("z", dist.Normal(0, tau).expand([len(Y)]))),
    "a scan": lambda tau: jax.lax.scan(lambda last, new: (0.8 * last + new,) * 2, 0.0, tau * standard(len(Y)))[1],
    "a basis": lambda tau: tau * (BASIS @ standard(6)),
    "a scaled basis": lambda tau: (tau * BASIS) @ standard(6),
    "a Cholesky factor": lambda tau: jnp.linalg.cholesky(jnp.exp(-GAPS / tau)) @ standard(len(Y)),
}


def standard(size):
    return numpyro.sample("z", dist.Normal().expand([size]))


@pytest.mark.parametrize("form", FIELDS)
def test_a_fit_to_any_points_gives_a_field_its_exact_conditional_law(x64, form):
    def model():
        # What a matrix's data read does not follow the hyperparameters.
        level = 0.0 if "Cholesky" in form else numpyro.sample("level", dist.Normal())
        numpyro.sample("y", dist.Normal(level + FIELDS[form](numpyro.sample("tau", dist.HalfNormal()))), obs=Y)

    assert_exact_after_a_fit(js.from_numpyro(model), "z")


def assert_exact_after_a_fit(problem, *names, skipped=0):
    """Whatever points the layer is fitted to, these sites are standard normals behind it. Give the layer."""
    (target, layer), rng = layer_of(problem), np.random.default_rng(0)
    points = rng.normal(size=(128, target.dimension)) / 2
    layer = layer.fit(Sample(points, np.asarray(jax.jit(jax.vmap(jax.grad(target.raw)))(points))))
    fresh = rng.normal(size=(8, target.dimension))
    gradients = jax.jit(jax.vmap(jax.grad(dataclasses.replace(target, warp=layer).raw)))(fresh)
    for name in names:
        own = target.layout.unflatten(np.arange(target.dimension))[name].ravel()[skipped:]
        np.testing.assert_allclose(gradients[:, own], -fresh[:, own], atol=1e-4)
    assert_invertible(layer, fresh[0])
    return layer


def assert_invertible(layer, point):
    (image, log_jacobian), (jacobian, _) = jax.jit(lambda: (layer.forward(point), jax.jacfwd(layer.forward)(point)))()
    np.testing.assert_allclose(log_jacobian, np.linalg.slogdet(jacobian)[1], atol=1e-8)
    np.testing.assert_allclose(
        np.append(*layer.inverse(np.asarray(image)[None], np)), [*point, log_jacobian], atol=1e-8
    )


DAYS = 130
DAILY = np.random.default_rng(3).uniform(size=DAYS) / 2  # A reading is widened where its mean residual is over 3.
SEEN = np.random.default_rng(3).integers(DAYS, size=DAYS)


def recur(advance, first, shocks):
    return jax.lax.scan(lambda last, new: (advance(last, new),) * 2, first, shocks)[1]


def stationary(rho, tau):
    z = standard(DAYS)
    first = z[0] * tau / jnp.sqrt(1 - rho**2)
    return jnp.append(first, recur(lambda last, new: rho * last + tau * new, first, z[1:]))


SERIES = {
    "scaled before": lambda rho, tau: recur(lambda last, new: rho * last + new, 0.0, tau * standard(DAYS)),
    "scaled within": lambda rho, tau: recur(
        lambda last, new: 0.2 + rho * (last - 0.2) - tau * new, rho, standard(DAYS)
    ),
    "scaled after, and read on some days": lambda rho, tau: (rho + tau * standard(DAYS).cumsum())[SEEN],
    "stationary": stationary,
    "a centred panel": lambda rho, tau: recur(
        lambda last, new: jnp.array([rho, -rho]) * last + new,
        jnp.ones(2) / 4,
        numpyro.sample("z", dist.Normal(rho / 4, tau).expand([DAYS // 2, 2])),
    ).ravel(),
}


def autoregression(path):
    def model():
        states = path(numpyro.sample("rho", dist.Beta(2, 2)), numpyro.sample("tau", dist.HalfNormal()))
        numpyro.sample("y", dist.Normal(states, numpyro.sample("sigma", dist.HalfNormal())), obs=DAILY)

    return js.from_numpyro(model)


@pytest.mark.parametrize("form", SERIES)
def test_a_fit_to_any_points_gives_a_series_its_exact_conditional_law(x64, form):
    layer = assert_exact_after_a_fit(autoregression(SERIES[form]), "z", skipped=form == "stationary")
    assert layer.series == ("z",)


def test_a_recursion_that_reads_its_own_shocks_elsewhere_still_gives_a_change_of_variables(x64):
    def path(rho, tau):
        z = standard(DAYS)
        return recur(lambda last, new: rho * last + new, z[5] ** 2, tau * z)

    (target, layer), rng = layer_of(autoregression(path)), np.random.default_rng(0)
    assert layer.series == ("z",)
    precision, information, point = rng.uniform(size=(3, target.dimension))
    assert_invertible(dataclasses.replace(layer, precision=precision, information=information), point)


@pytest.mark.parametrize(
    "path",
    [
        lambda rho, tau: recur(lambda last, new: rho * jnp.sin(last) + new, 0.0, tau * standard(DAYS)),
        lambda rho, tau: rho + tau * standard(DAYS).cumsum().cumsum(),
    ],
)
def test_other_series_get_cosines(path):
    layer = layer_of(autoregression(path))[1]
    assert not layer.series
    assert layer.fields["z"].axes is None


@pytest.mark.slow
def test_an_autoregression_of_unknown_persistence_is_right(key, precision):
    rng = np.random.default_rng(0)
    readings = rng.normal(np.asarray(recur(lambda last, new: 0.8 * last + new, 0.0, rng.normal(0, 0.5, 300))), 0.7)

    def model():
        rho, tau = numpyro.sample("rho", dist.Uniform()), numpyro.sample("tau", dist.LogNormal(-1))
        states = recur(lambda last, new: rho * last + tau * new, 0.0, standard(300))
        numpyro.sample("y", dist.Normal(states, 0.7), obs=readings)

    rho, logs = np.meshgrid((np.arange(200) + 0.5) / 200, np.linspace(-3, 1, 201))
    mean, variance, joint = 0.0, np.exp(2 * logs), stats.norm.logpdf(logs, -1)
    for reading in readings:
        joint, gain = joint + stats.norm.logpdf(reading, mean, (variance + 0.49) ** 0.5), variance / (variance + 0.49)
        mean, variance = rho * (mean + gain * (reading - mean)), rho**2 * variance * (1 - gain) + np.exp(2 * logs)
    result = js.estimate(key, **js.from_numpyro(model) | {"fn": lambda at: at["tau_unconstrained"]})
    assert_mean(result, np.sum(special.softmax(joint) * logs), max_stderr=0.002)
    assert_evidence(result, special.logsumexp(joint) + np.log(0.02 / 200), max_stderr=0.02)


def test_a_groups_intercept_and_slopes_get_their_exact_conditional_law(x64):
    rng = np.random.default_rng(0)
    group, (x, w, y) = np.append(np.arange(30) % 3, 3), rng.normal(1, 1, (3, 31))  # The last group has one row.

    def model():
        mu, tau = numpyro.sample("mu", dist.Normal()), numpyro.sample("tau", dist.HalfNormal().expand([3]))
        a, b = (
            numpyro.sample(name, dist.Normal(mu, scale).expand([4])) for name, scale in zip("ab", tau[:2], strict=True)
        )
        mean = a[group] + b[group] * x + (mu + tau[2] * standard(4))[group] * w
        numpyro.sample("y", dist.Normal(mean, numpyro.sample("sigma", dist.HalfNormal())), obs=y)

    assert assert_exact_after_a_fit(js.from_numpyro(model), "a", "b", "z").blocks == (("a", "b", "z"),)


def test_a_reading_follows_a_positive_loading(x64):
    def model():
        slopes = numpyro.sample("slopes", dist.LogNormal().expand([4]))
        numpyro.sample("y", dist.Normal(slopes[GROUP] * (standard(4)[GROUP] + 0.0)), obs=Y)

    np.testing.assert_array_equal(assert_exact_after_a_fit(js.from_numpyro(model), "z").powers["z"], [2, 1])


def test_the_loading_of_a_logit_is_found_in_pymc():
    with pm.Model():
        slopes, abilities = pm.LogNormal("slopes", shape=2), pm.Normal("abilities", shape=4)
        pm.Bernoulli("y", logit_p=slopes[GROUP % 2] * (abilities[GROUP] - 1), observed=Y > 0)
        assert list(layer_of(js.from_pymc())[1].powers) == ["abilities"]


def test_a_surrogate_follows_the_exact_law_of_a_gaussian_process(x64):
    rng = np.random.default_rng(0)
    gaps, readings = abs(np.subtract.outer(*[rng.uniform(size=30)] * 2)), rng.uniform(size=30)

    def model():
        height, length = (numpyro.sample(name, dist.LogNormal()) for name in ("height", "length"))
        numpyro.sample(
            "y", dist.Normal(height * jnp.linalg.cholesky(jnp.exp(-gaps / length)) @ standard(30)), obs=readings
        )

    target, layer = layer_of(js.from_numpyro(model))
    points, fresh = rng.normal(size=(2, 128, target.dimension)) / 2
    for _ in range(2):  # The second reads the data through the first's surrogate.
        layer = layer.fit(Sample(points, np.asarray(jax.jit(jax.vmap(jax.grad(target.raw)))(points))))
    fresh[:, 2:] *= 2
    gradients = jax.jit(jax.vmap(jax.grad(dataclasses.replace(target, warp=layer).raw)))(fresh)
    assert list(layer.surrogates) == ["z"]
    assert Sample(fresh[:, 2:], gradients[:, 2:]).divergence < 0.01
    assert_invertible(layer, 5 * fresh[0])


SIGNS = np.where(np.arange(30) % 4, 1.0, -1.0)


def classifier():
    """A probit link on a Gaussian vector of unknown height, all of whose correlations are 0.3."""
    height = numpyro.sample("height", dist.LogNormal(0, 0.8))
    values = jnp.linalg.cholesky(height**2 * (0.3 + 0.7 * np.eye(len(SIGNS)))) @ standard(len(SIGNS))
    numpyro.factor("signs", jax.scipy.special.log_ndtr(SIGNS * values).sum())


def test_the_readings_of_binary_data_fade_under_a_wide_prior(x64):
    """Given its sign, a standard normal has the mean square 1, and it keeps that however large the height."""
    (target, layer), rng = layer_of(js.from_numpyro(classifier)), np.random.default_rng(0)
    root, logs = np.linalg.cholesky(0.3 + 0.7 * np.eye(len(SIGNS))), rng.normal(0.5, 0.8, 400)
    values = SIGNS * (abs(rng.normal(size=(400, len(SIGNS)))) + rng.normal(size=(400, len(SIGNS))) / 4)
    points = np.column_stack([logs, np.linalg.solve(root, values.T).T])
    layer = layer.fit(Sample(points, np.asarray(jax.jit(jax.vmap(jax.grad(target.raw)))(points))))
    points[:, 0], layer = np.log(20), dataclasses.replace(layer, surrogates=None)
    faded, fixed = (each.inverse(points, np)[0][:, 1:] for each in (layer, dataclasses.replace(layer, fading=None)))
    assert np.mean(faded**2) < 5 < 50 < np.mean(fixed**2)


@pytest.mark.slow
def test_a_gaussian_process_classifier_is_right(key, precision):
    (logs, step), (shared, weights) = np.linspace(-5, 5, 501, retstep=True), special.roots_hermitenorm(200)
    slopes = np.sqrt(0.3 / (np.exp(-2 * logs) + 0.7))
    terms = special.log_ndtr(slopes[:, None, None] * shared[:, None] * SIGNS).sum(axis=-1)
    joint = special.logsumexp(terms, axis=1, b=weights / weights.sum()) + stats.norm.logpdf(logs, 0, 0.8)
    problem = js.from_numpyro(classifier) | {"fn": lambda at: at["height_unconstrained"]}
    result = js.estimate(key, **problem, target_ess=2000)
    assert_mean(result, special.softmax(joint) @ logs, max_stderr=0.03)
    assert_evidence(result, special.logsumexp(joint) + np.log(step), max_stderr=0.06)


def test_cosines_run_along_a_panels_longest_axis():
    field, levels = Field.identity(210, 0), jnp.broadcast_to(jnp.array([[1.0], [2], [3]]), (3, 70))
    coordinates = field.along(levels, (3, 70))
    np.testing.assert_allclose(coordinates, levels * 70**0.5 * (np.arange(70) == 0), atol=1e-4)
    np.testing.assert_allclose(field.back(coordinates), levels, atol=1e-4)
    np.testing.assert_allclose(field.along(jnp.array(1.0), (3, 70))[0], coordinates[0], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("days", "back"), [(20, False), (200, False), (200, True)])  # by axes, a filter, and cosines
def test_a_random_walk_of_centred_steps_is_right(key, precision, days, back):
    rng, sums = np.random.default_rng(0), np.tri(days).T if back else np.tri(days)
    readings = rng.normal(sums @ rng.normal(0, 0.2, days))

    def model():
        steps = numpyro.sample("z", dist.Normal(0, numpyro.sample("tau", dist.HalfNormal())).expand([days]))
        numpyro.sample("y", dist.Normal(jax.lax.cumsum(steps, reverse=back)), obs=readings)

    (logs, step), (spectrum, axes) = np.linspace(-14, 2, 801, retstep=True), np.linalg.eigh(sums @ sums.T)
    joint = stats.norm.logpdf(readings @ axes, 0, np.sqrt(1 + np.exp(2 * logs)[:, None] * spectrum)).sum(axis=1)
    joint += stats.halfnorm.logpdf(np.exp(logs)) + logs
    result = js.estimate(key, **js.from_numpyro(model) | {"fn": lambda at: at["tau_unconstrained"]})
    assert_mean(result, special.softmax(joint) @ logs, max_stderr=0.02)
    assert_evidence(result, special.logsumexp(joint) + np.log(step), max_stderr=0.03)


@pytest.mark.slow
def test_a_non_centred_hierarchy_with_unknown_noise_is_right(key, precision):
    logs, step = np.linspace(-12, 2.5, 146, retstep=True)
    tau, sigma = (part[..., None, None] for part in np.meshgrid(np.exp(logs), np.exp(logs[90:])))
    covariance = 4 + tau**2 * (GROUP[:, None] == GROUP) + sigma**2 * np.eye(len(Y))
    joint = -(np.linalg.slogdet(2 * np.pi * covariance)[1] + np.linalg.solve(covariance, Y) @ Y) / 2
    joint += sum(stats.halfnorm.logpdf(scale) + np.log(scale) for scale in (tau, sigma))[..., 0, 0]
    problem = in_numpyro(FORMS["shifted, then indexed"]) | {"fn": lambda at: at["tau_unconstrained"]}
    result = js.estimate(key, **problem)
    assert_mean(result, np.sum(special.softmax(joint) * logs), max_stderr=0.015)
    assert_evidence(result, special.logsumexp(joint) + 2 * np.log(step), max_stderr=0.03)

"""Twelve multilevel posteriors in NumPyro, on data from a checkout of github.com/stan-dev/posteriordb."""

import json
import os
import zipfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist


def load(name):
    """A data set. The folder in POSTERIORDB is the checkout, or any that holds its zipped data."""
    root = Path(os.environ["POSTERIORDB"])
    for folder in (root / "posterior_database/data/data", root):
        if (path := folder / f"{name}.json.zip").is_file():
            with zipfile.ZipFile(path) as archive:
                return {field: np.array(value) for field, value in json.loads(archive.read(f"{name}.json")).items()}
    raise FileNotFoundError(f"{root} is no checkout of posteriordb: it has no {name}.json.zip")


def normal(name, sd, *shape):
    return numpyro.sample(name, dist.Normal(0.0, sd).expand(shape))


def half_normal(name, sd, *shape):
    return numpyro.sample(name, dist.HalfNormal(sd).expand(shape))


def centred(name, mean, sd, count):
    """Group effects, drawn as they are."""
    return numpyro.sample(name, dist.Normal(mean, sd).expand((int(count),)))


def non_centred(name, mean, sd, count):
    """The same effects, as shifted and scaled standard normals."""
    return numpyro.deterministic(name, mean + sd * normal(f"{name}_standard", 1.0, int(count)))


def observe(law, values):
    numpyro.sample("observed", law, obs=values)


def schools(data, effects):
    gains = effects("gain", normal("mean", 5.0), numpyro.sample("sd", dist.HalfCauchy(5.0)), data["J"])
    observe(dist.Normal(gains, data["sigma"]), data["y"])


def surgical(data, effects):
    risks = effects("risk", normal("mean", 10.0), half_normal("sd", 1.0), len(data["n"]))
    observe(dist.Binomial(data["n"], logits=risks), data["r"])


def seeds_design(data):
    kind, extract = data["x1"], data["x2"]
    return np.stack([np.ones(len(kind)), kind, extract, kind * extract], axis=1)


def seeds(data, effects):
    design = seeds_design(data)
    logits = design @ normal("coefficient", 10.0, 4) + effects("plate", 0.0, half_normal("sd", 1.0), len(design))
    observe(dist.Binomial(data["N"], logits=logits), data["n"])


def varying_lines(effects, groups, x, y, mean_scale, sd_scale):
    """A regression whose intercept and slope vary by group. Groups count from 1."""
    means, sds = normal("mean", mean_scale, 2), half_normal("sd", sd_scale, 2)
    intercepts, slopes = (effects(name, means[i], sds[i], groups.max()) for i, name in enumerate(("level", "slope")))
    observe(dist.Normal(intercepts[groups - 1] + slopes[groups - 1] * x, half_normal("noise", sd_scale)), y)


def rats(data, effects):
    varying_lines(effects, data["rat"], data["x"] - data["xbar"], data["y"], 200.0, 20.0)


def radon(data, effects):
    varying_lines(effects, data["county_idx"], data["floor_measure"], data["log_radon"], 10.0, 1.0)


def lsat_answers(data):
    """A row for each student. The data hold each pattern of answers once, with cumulative counts."""
    return data["response"].repeat(np.diff(data["culm"], prepend=0), axis=0)


def lsat(data, effects):
    """A Rasch model."""
    answers = lsat_answers(data)
    abilities = effects("ability", 0.0, half_normal("sd", 5.0), len(answers))
    observe(dist.Bernoulli(logits=abilities[:, None] - normal("difficulty", 10.0, answers.shape[1])), answers)


def item_response(data, effects):
    sds, (items, people) = numpyro.sample("sd", dist.HalfCauchy(2.0).expand((3,))), data["y"].shape
    abilities = effects("ability", 0.0, sds[0], people)
    discriminations = jnp.exp(effects("log_discrimination", 0.0, sds[1], items))
    difficulties = effects("difficulty", normal("mean", 5.0), sds[2], items)
    observe(dist.Bernoulli(logits=discriminations[:, None] * (abilities - difficulties[:, None])), data["y"])


def election(data, effects):
    black, female = data["black"], data["female"]
    design = np.stack([np.ones(len(black)), black, female, black * female, data["v_prev_full"]], axis=1)
    logits = design @ normal("coefficient", 10.0, 5)
    for factor in ("age", "edu", "age_edu", "state", "region_full"):
        logits += effects(factor, 0.0, half_normal(f"{factor}_sd", 1.0), data[f"n_{factor}"])[data[factor] - 1]
    observe(dist.Bernoulli(logits=logits), data["y"])


def traffic(data, _effects):
    """The BYM2 model: independent noise plus an intrinsic autoregression, whose sum is held near zero."""
    tracts = int(data["N"])
    sd, spatial_share = half_normal("sd", 1.0), numpyro.sample("spatial_share", dist.Beta(0.5, 0.5))
    noise = normal("noise", 1.0, tracts)
    field = numpyro.sample("field", dist.ImproperUniform(dist.constraints.real, (), (tracts,)))
    steps = field[data["node1"] - 1] - field[data["node2"] - 1]
    numpyro.factor("autoregression", -(jnp.sum(steps**2) + (1000 * field.mean()) ** 2) / 2)
    mixed = jnp.sqrt(1 - spatial_share) * noise + jnp.sqrt(spatial_share / data["scaling_factor"]) * field
    observe(dist.Poisson(data["E"] * jnp.exp(normal("mean", 1.0) + sd * mixed)), data["y"])


#: Each posterior's model and data set.
POSTERIORS = {
    "eight schools": (schools, "eight_schools"),
    "surgical": (surgical, "surgical_data"),
    "seeds": (seeds, "seeds_data"),
    "rats": (rats, "rats_data"),
    "radon": (radon, "radon_mn"),
    "radon, all states": (radon, "radon_all"),
    "LSAT": (lsat, "lsat_data"),
    "item response": (item_response, "irt_2pl"),
    "1988 election": (election, "election88"),
    "traffic accidents": (traffic, "traffic_accident_nyc"),
}
CENTRED = ", centred"
#: The forms that are raced.
RACED = [name + CENTRED for name in list(POSTERIORS)[:5]] + ["seeds", *list(POSTERIORS)[4:]]


def build(name):
    """A model with no arguments. It is non-centred unless its name ends in `CENTRED`."""
    model, source = POSTERIORS[name.removesuffix(CENTRED)]
    data = load(source)
    return lambda: model(data, centred if name.endswith(CENTRED) else non_centred)

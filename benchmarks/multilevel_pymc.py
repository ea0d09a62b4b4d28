"""Five of the non-centred posteriors of `multilevel.py`, written in PyMC."""

import pymc as pm

from benchmarks import multilevel


def non_centred(name, mean, sd, count):
    return pm.Deterministic(name, mean + sd * pm.Normal(f"{name}_standard", shape=int(count)))


def seeds(data):
    design = multilevel.seeds_design(data)
    plates = non_centred("plate", 0.0, pm.HalfNormal("sd", 1.0), len(design))
    logits = design @ pm.Normal("coefficient", 0.0, 10.0, shape=4) + plates
    pm.Binomial("observed", data["N"], logit_p=logits, observed=data["n"])


def radon(data):
    counties = data["county_idx"] - 1
    means, sds = pm.Normal("mean", 0.0, 10.0, shape=2), pm.HalfNormal("sd", 1.0, shape=2)
    levels, slopes = (non_centred(name, means[i], sds[i], data["J"]) for i, name in enumerate(("level", "slope")))
    expected = levels[counties] + slopes[counties] * data["floor_measure"]
    pm.Normal("observed", expected, pm.HalfNormal("noise", 1.0), observed=data["log_radon"])


def lsat(data):
    answers = multilevel.lsat_answers(data)
    abilities = non_centred("ability", 0.0, pm.HalfNormal("sd", 5.0), len(answers))
    difficulties = pm.Normal("difficulty", 0.0, 10.0, shape=answers.shape[1])
    pm.Bernoulli("observed", logit_p=abilities[:, None] - difficulties, observed=answers)


def item_response(data):
    sds, (items, people) = pm.HalfCauchy("sd", 2.0, shape=3), data["y"].shape
    abilities = non_centred("ability", 0.0, sds[0], people)
    discriminations = pm.math.exp(non_centred("log_discrimination", 0.0, sds[1], items))
    difficulties = non_centred("difficulty", pm.Normal("mean", 0.0, 5.0), sds[2], items)
    pm.Bernoulli("observed", logit_p=discriminations[:, None] * (abilities - difficulties[:, None]), observed=data["y"])


#: By their names in `multilevel.POSTERIORS`, which gives their data.
MODELS = {"seeds": seeds, "radon": radon, "radon, all states": radon, "LSAT": lsat, "item response": item_response}


def build(name):
    with pm.Model() as model:
        MODELS[name](multilevel.load(multilevel.POSTERIORS[name][1]))
    return model

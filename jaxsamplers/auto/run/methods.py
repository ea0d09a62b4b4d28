"""The methods of `estimate`, by name."""

import dataclasses
import difflib
import importlib

from scipy import special

from jaxsamplers.auto.explore.cover import Cover, Part
from jaxsamplers.auto.run import annealed
from jaxsamplers.auto.run.plan import Plan, Problem, Recipe
from jaxsamplers.base.errors import Doubt

#: Each recipe is "module:function" in this package, imported only when it is used.
RECIPES = {
    "auto": "methods:choose",
    "restore": "annealed:tune",
    "brownian-restore": "brownian_restore:tune",
    "adaptive-restore": "adaptive_restore:tune",
    "coupled-bps": "coupled_pdmp:tune_bps",
    "coupled-boomerang": "coupled_pdmp:tune_boomerang",
    "coupled-coordinate": "coupled_pdmp:tune_coordinate",
    "coupled-hmc": "coupled_hmc:tune",
    "kkt": "kkt:tune",
}


def recipe(method: str) -> Recipe:
    if not isinstance(method, str) or method not in RECIPES:
        close = difflib.get_close_matches(str(method), RECIPES, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise ValueError(f"unknown method {method!r}: choose from {', '.join(RECIPES)}.{hint}")
    module, _, name = RECIPES[method].partition(":")
    return getattr(importlib.import_module(f"{__package__}.{module}"), name)


def tune(method: str, problem: Problem) -> Plan:
    """Only Restore can run behind maps that overlap. The others keep the modes' maps, and name a tail that matters."""
    modes = [mode for mode in problem.modes if not mode.overlaps]
    if method in ("auto", "restore") or len(modes) in (0, len(problem.modes)):
        return recipe(method)(problem)
    weights, known = special.softmax([mode.log_mass for mode in problem.modes]), Cover(problem.target_ess)
    share = sum(weight for weight, mode in zip(weights, problem.modes, strict=True) if mode.overlaps)
    for mode in problem.modes:
        known.add(Part(mode, mode.log_mass, mode.log_mass, 0.0))
    plan = recipe(method)(dataclasses.replace(problem, modes=modes))
    if all(known.is_mild(mode.log_mass, mode.values[-1]) for mode in problem.modes if mode.overlaps):
        return plan
    text = (
        f"About {100 * share:.2g}% of the mass is in a neck or a tail that {method} may not reach. "
        'Use method="restore", or reparameterise the target.'
    )
    return plan.warned(Doubt("missed-mass", text))


def choose(problem: Problem) -> Plan:
    """Restore, unless the support is too thin for a replicate to start in. Pairs start from the chains' draws."""
    try:
        return annealed.tune(problem)
    except annealed.ThinSupportError:
        plan = recipe("coupled-hmc")(problem)
    note = "No draw from the fitted map was in the support, so there is no evidence. Use unconstrained parameters."
    return dataclasses.replace(plan, notes=(note, *plan.notes))

"""The methods of `estimate`, by name."""

import dataclasses
import difflib
import importlib

from jaxsamplers.auto import jump_restore
from jaxsamplers.auto.recipe import Plan, Problem, Recipe
from jaxsamplers.base.errors import SamplingError

#: Each recipe is "module:function" in this package, imported only when it is used.
RECIPES = {
    "auto": "methods:choose",
    "restore": "jump_restore:tune",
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


def choose(problem: Problem) -> Plan:
    """Restore where its pilot tours behave, and otherwise coupled HMC, unless that would do no better."""
    several_modes = len(problem.fit.components) > 1
    plan, trouble = jump_restore.attempt(problem, patient=several_modes)
    if plan is not None and trouble is None:
        return _because(plan, "restore, since its pilot tours behaved")
    # HMC cannot cross between modes, nor enter a neck that Restore has already warned of.
    if plan is None or not (several_modes or plan.warnings):
        try:
            return _because(recipe("coupled-hmc")(problem), f"coupled-hmc, since for Restore {trouble}")
        except SamplingError:
            if plan is None:
                raise
    return _because(jump_restore.with_trouble(plan, trouble), "restore, since coupled HMC would do no better")


def _because(plan: Plan, choice: str) -> Plan:
    return dataclasses.replace(plan, notes=(f"Method: {choice}.", *plan.notes))

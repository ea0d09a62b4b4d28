"""One method's part in a race, in a process of its own. It writes a line of JSON for everything that it finishes."""

import contextlib
import dataclasses
import json
import os
import time
import traceback
import warnings
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import jax

import jaxsamplers as js
from jaxsamplers.base.names import element_names, flat
from jaxsamplers.base.trees import Layout, as_float
from jaxsamplers.cli import models
from jaxsamplers.cli.race import nuts
from jaxsamplers.cli.race.records import SHARES, Run


def main(target: str, method: str, ess: float, seed: int, show_traceback: bool) -> None:
    with os.fdopen(os.dup(1), "w", encoding="ascii") as channel, contextlib.ExitStack() as stack:
        os.dup2(2, 1)  # whatever the model prints

        def send(**message: Any) -> None:
            print(json.dumps(message), file=channel, flush=True)

        stage = "mistake"  # until the model has been read, an error is the file's and not the method's
        try:
            source = stack.enter_context(models.opened(target))
            if isinstance(getattr(source, "model", None), js.FeynmanKac):
                raise ValueError(f"{target} is a FeynmanKac model, and a race needs a log-density")
            problem = models.problem(source, target)
            send(model=_quantities(source, problem))
            stage, clock = "failure", _clock()
            key = jax.random.fold_in(jax.random.key(seed), zlib.crc32(method.encode()) >> 1)
            runs = nuts.runs(key, problem, ess, clock) if method == "nuts" else _runs(key, problem, method, ess, clock)
            for run in runs:
                send(run=dataclasses.asdict(run))
        except Exception as error:
            if show_traceback:
                traceback.print_exc()
            send(**{stage: models.one_line(error, target)})


def _clock() -> Callable[[], float]:
    """CPU time where the process holds one core, since other programs then add little noise. Otherwise wall time."""
    pinned = hasattr(os, "sched_getaffinity") and len(os.sched_getaffinity(0)) == 1
    return time.process_time if pinned and jax.default_backend() == "cpu" else time.perf_counter


def _quantities(source: Any, problem: dict[str, Any]) -> dict[str, Any]:
    """The names of what is averaged, and their exact means or None."""
    position = jax.tree.map(as_float, problem["initial_position"])
    shapes = jax.eval_shape(problem["fn"], position) if "fn" in problem else position
    exact = getattr(source, "mean" if isinstance(source, js.examples.Example) else "exact_mean", None)
    if exact is not None:
        layout = Layout.of(shapes)
        try:
            exact = flat(layout.treedef.flatten_up_to(exact)).tolist()
        except ValueError:
            exact = []
        if len(exact) != layout.size:
            raise ValueError(f"exact_mean must be shaped like what is averaged: {layout.treedef}, {layout.shapes}")
    return {"quantities": element_names(shapes), "exact_mean": exact}


def _runs(
    key: jax.Array, problem: dict[str, Any], method: str, ess: float, clock: Callable[[], float]
) -> Iterator[Run]:
    """Each size is run twice with one key, so that its second time holds no compiling. The longest comes first."""

    def timed(index: int, size: float, cold: bool) -> Run:
        own, begun = jax.random.fold_in(key, index), clock()
        with warnings.catch_warnings(action="ignore", category=js.ReliabilityWarning):  # they are in the report
            result = js.estimate(own, **problem, method=method, target_ess=size, devices=1, progress=False)
        return Run(
            target_ess=size,
            cold=cold,
            seconds=clock() - begun,
            evaluations=int(result.num_evaluations + result.diagnostics["tuning_evaluations"]),
            mean=flat(result.mean).tolist(),
            sd=flat(result.sd).tolist(),
            stderr=flat(result.stderr).tolist(),
            log_evidence=result.log_evidence,
            log_evidence_stderr=result.log_evidence_stderr,
            warnings=list(result.warnings),
        )

    for index, share in enumerate(reversed(SHARES)):
        first = timed(index, share * ess, cold=True)
        if index == 0:
            yield first
        yield timed(index, share * ess, cold=False)

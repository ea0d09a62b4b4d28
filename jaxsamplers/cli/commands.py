"""The commands."""

import argparse
import contextlib
import json
import os
import sys
import warnings
from pathlib import Path
from typing import Any

import jax

import jaxsamplers as js
from jaxsamplers.cli import machine, models, output
from jaxsamplers.engine.hardware import devices
from jaxsamplers.engine.hardware.hosts import Hosts
from jaxsamplers.results import archive


def list_examples(options: argparse.Namespace) -> None:
    examples = js.examples.names()
    width = max(map(len, examples))
    lines = [f"{name:{width}}  {description}" for name, description in examples.items()]
    print(json.dumps(examples, indent=1) if options.json else "\n".join(lines))


def show(options: argparse.Namespace) -> None:
    print(output.render(js.load(options.file), options.json))


def compare(options: argparse.Namespace) -> None:
    stems = [Path(file).stem for file in options.files]
    names = stems if len(set(stems)) == len(stems) else options.files
    with warnings.catch_warnings(action="ignore", category=js.ReliabilityWarning):  # they are printed with the table
        table = js.compare({name: js.load(file) for name, file in zip(names, options.files, strict=True)})
    print(output.render_comparison(table, options.json))


def run(options: argparse.Namespace) -> None:
    out = None if options.out is None else archive.as_path("--out", options.out)
    for flag, other in (("--checkpoint", options.checkpoint), ("the model", options.target)):
        if out is not None and other and os.path.realpath(out) == os.path.realpath(os.path.expanduser(other)):
            raise ValueError(f"--out must not be the same file as {flag}")
    machine.prepare(options)
    with contextlib.ExitStack() as stack:
        if options.distributed:
            stack.enter_context(output.diverted(silent=True))  # the transport announces its connections
            hosts = devices.choose(options.devices).hosts
            hosts.numbers(0)
            stack.close()
        else:
            hosts = Hosts()
        if options.json or not hosts.first:
            stack.enter_context(output.diverted(silent=not hosts.first))
        if not options.no_cache:
            stack.enter_context(machine.caching())
        if options.x64:
            stack.enter_context(jax.enable_x64(True))
        with hosts.together():
            if out is not None and hosts.first:
                archive.check_writable(out)
            source = stack.enter_context(models.opened(options.target))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", js.ReliabilityWarning)  # they are printed with the result
            result = _sample(source, options)
    if not hosts.first:
        return
    try:
        if out is not None:
            result.save(out)
    finally:  # neither a full disk nor a closed pipe may lose the answer
        for warning in result.warnings if options.json else ():
            print(f"jaxsamplers: warning: {warning}", file=sys.stderr)
        print(output.render(result, options.json))


def _sample(source: Any, options: argparse.Namespace) -> Any:
    key, model = jax.random.key(options.seed), getattr(source, "model", None)
    shared = _given(
        num_draws=options.draws,
        lanes=options.lanes,
        devices=options.devices,
        checkpoint=options.checkpoint,
        checkpoint_every=options.checkpoint_every,
        progress=options.progress,
    )
    if model is not None and isinstance(model, js.FeynmanKac):
        _refuse(
            options, ("method", "ess", "replicates", "data"), "a FeynmanKac model: --draws sets how many paths it gives"
        )
        return js.perfect_sample(key, model, **shared, **_given(num_particles=options.particles))
    parts = models.problem(source, options.target)
    _refuse(options, ("particles",), "a log-density")
    if options.data is not None:
        _refuse(options, ("method", "replicates", "lanes"), "a batch of data sets")
        if not hasattr(source, options.data):
            raise ValueError(f"{options.target} does not define {options.data}, which --data names")
        if "starts" in parts:
            raise ValueError(f"{options.target} defines starts, which a batch does not take: define num_starts")
        return js.estimate_many(
            key, **parts, data=getattr(source, options.data), **_given(target_ess=options.ess), **shared
        )
    size = _given(method=options.method, target_ess=options.ess, num_replicates=options.replicates)
    return js.estimate(key, **parts, **size, **shared)


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _refuse(options: argparse.Namespace, flags: tuple[str, ...], kind: str) -> None:
    for flag in flags:
        if getattr(options, flag) is not None:
            raise ValueError(f"--{flag} does not apply to {kind}")

"""What `estimate` asks of a device when it has an accelerator's defaults. On a CPU this counts, and times nothing."""

import contextlib
from unittest import mock

import jax
import numpy as np

import jaxsamplers as js
from benchmarks.harness import Table
from jaxsamplers.adaptation.tape import Tape
from jaxsamplers.engine.hardware.devices import Devices


@contextlib.contextmanager
def counting():
    counts = {"programs compiled": 0, "round trips": 0, "MB to the host": 0.0}

    def counted(owner, name, count, size):
        method = getattr(owner, name)

        def call(*args):
            value = method(*args)
            counts[count] += size(value)
            return value

        return mock.patch.object(owner, name, call)

    def megabytes(tree):
        return sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(tree)) / 1e6

    def listen(event, duration, **details):
        counts["programs compiled"] += event.endswith("backend_compile_duration")

    jax.monitoring.register_event_duration_secs_listener(listen)
    with (
        mock.patch.object(Devices, "platform", "gpu"),
        counted(Devices, "advance", "round trips", lambda _: 1),
        counted(Devices, "fetch", "MB to the host", megabytes),
        counted(Tape, "recorded", "MB to the host", megabytes),  # every turn of the tape, used or not
    ):
        yield counts
    jax.monitoring.unregister_event_duration_listener(listen)


def run(quick):
    pumps, rows = js.examples.get("pumps"), []
    for ess in (400,) if quick else (10_000, 100_000, 1_000_000):
        with jax.enable_x64(False), counting() as counts:
            result = js.estimate(jax.random.key(0), pumps.logdensity, pumps.initial_position, target_ess=ess)
        rows.append({"ESS": ess, "lane use %": 100 * result.diagnostics["lane_use"]} | counts)
    return [Table("The pumps in float32, with an accelerator's defaults. Each row may reuse earlier programs.", rows)]

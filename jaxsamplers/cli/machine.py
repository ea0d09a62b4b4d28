"""Setting JAX up before it starts: a CPU device for each core, and the other processes of a cluster job."""

import argparse
import contextlib
import math
import os
from pathlib import Path

import jax

_LOOPBACK = ("127.0.0.1", "localhost", "[::1]")
_CPU_QUOTA = Path("/sys/fs/cgroup/cpu.max")


def cores() -> int:
    """The cores that this process may use, under a scheduler's binding or a container's quota."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with contextlib.suppress(OSError, ValueError):  # no such file, or no limit
        quota, period = map(int, _CPU_QUOTA.read_text().split())
        count = min(count, math.ceil(quota / period))
    return count


def prepare(options: argparse.Namespace) -> None:
    """The process is the command line's own, so here alone JAX's configuration is set."""
    flags = os.environ.get("XLA_FLAGS", "")
    chosen = jax.config.values["jax_num_cpu_devices"] > 0 or "xla_force_host_platform_device_count" in flags
    if options.devices or not chosen:
        with contextlib.suppress(RuntimeError):  # `main` was called from a program whose JAX had started
            jax.config.update("jax_num_cpu_devices", options.devices or cores())
    if options.distributed and not jax.distributed.is_initialized():
        _join(options)


def _join(options: argparse.Namespace) -> None:
    if options.coordinator is not None:
        jax.distributed.initialize(
            options.coordinator,
            options.processes,
            options.process_id,
            cluster_detection_method="deactivate",
            # By default the coordinator would listen on every interface.
            coordinator_bind_address=options.coordinator
            if options.coordinator.rpartition(":")[0] in _LOOPBACK
            else None,
        )
        return
    try:
        jax.distributed.initialize()
    except ValueError as error:
        raise ValueError(
            f"--distributed found no cluster job ({error}). Start it with srun or mpirun, "
            "or give --coordinator, --processes and --process-id."
        ) from error

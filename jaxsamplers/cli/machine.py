"""Setting JAX up before it starts: its CPU devices, a cache of programs, and the other processes of a cluster job."""

import argparse
import contextlib
import math
import os
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

_LOOPBACK = ("127.0.0.1", "localhost", "[::1]")
_UNREADABLE = r"Error reading persistent compilation cache entry for '([\w.-]+)'"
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


def _cache_folder() -> Path:
    usual = {"darwin": "~/Library/Caches", "win32": os.environ.get("LOCALAPPDATA", "~/AppData/Local")}
    return Path(os.environ.get("XDG_CACHE_HOME") or usual.get(sys.platform, "~/.cache")).expanduser() / "jaxsamplers"


@contextlib.contextmanager
def _replacing_damaged(folder: Path) -> Iterator[None]:
    """JAX warns of an entry that it cannot read and compiles afresh, but will not write over it. So delete it first.

    The warning names the program and not the entry, so all the entries of that name go.
    """
    with warnings.catch_warnings():
        show = warnings.showwarning

        def delete_or_show(message: Warning | str, *rest: Any, **options: Any) -> None:
            if not (unread := re.match(_UNREADABLE, str(message))):
                return show(message, *rest, **options)
            for path in folder.glob(f"{unread[1]}*-cache"):
                with contextlib.suppress(OSError):  # another process has done it
                    path.unlink()
            return None

        warnings.filterwarnings("always", _UNREADABLE)
        warnings.showwarning = delete_or_show
        yield


@contextlib.contextmanager
def caching() -> Iterator[None]:
    """Keep compiled programs on disk, unless the user has set that up, or has no folder that can be written."""
    settings: dict[str, object] = {}
    with contextlib.suppress(OSError, RuntimeError):
        if not jax.config.values["jax_compilation_cache_dir"]:
            (folder := _cache_folder()).mkdir(mode=0o700, parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                settings = {"jax_compilation_cache_dir": str(folder), "jax_persistent_cache_min_compile_time_secs": 0}
    before = {name: jax.config.values[name] for name in settings}

    def choose(values: dict[str, object]) -> None:
        for name, value in values.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()

    choose(settings)
    try:
        with _replacing_damaged(folder) if settings else contextlib.nullcontext():
            yield
    finally:
        choose(before)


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

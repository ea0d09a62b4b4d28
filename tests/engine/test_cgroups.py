"""A container's limit on memory, read from files laid out as Linux lays them out."""

import math
import os
import types

import jax
import numpy as np
import pytest

import jaxsamplers as js
from jaxsamplers.engine.hardware import cgroups, memory
from jaxsamplers.engine.lanes import Job

MB, V1, V2 = 2**20, "memory.limit_in_bytes", "memory.max"
V1_UNLIMITED = 2**63 - 4096


def process_in(folder, groups, files, root="/"):
    """The /proc folder of a process. Both versions are mounted from `root`, as is a hierarchy for the CPU."""
    mounts = [f"20 1 8:1 / {folder} rw - ext4 /dev/sda rw"]
    for name, kind in {"v2": "cgroup2 none rw", "v1": "cgroup none rw,memory", "cpu": "cgroup none rw,cpu"}.items():
        point = str(folder / name).replace("\\", r"\134").replace(" ", r"\040")
        mounts.append(f"30 20 0:26 {root} {point} rw,nosuid shared:4 - {kind}")
    for name, content in (files | {"proc/cgroup": groups, "proc/mountinfo": "\n".join(mounts)}).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"{content}\n")
    return folder / "proc"


CASES = {
    "v2": ("0::/", {f"v2/{V2}": MB}, MB),
    "v2 with no limit": ("0::/", {f"v2/{V2}": "max"}, math.inf),
    "a parent's limit": ("0::/job/step", {f"v2/job/{V2}": MB, f"v2/job/step/{V2}": "max"}, MB),
    "a tighter parent": ("0::/job/step", {f"v2/job/{V2}": MB, f"v2/job/step/{V2}": 2 * MB}, MB),
    "a tighter child": ("0::/job/step", {f"v2/job/{V2}": 2 * MB, f"v2/job/step/{V2}": MB}, MB),
    "another group's": ("0::/job", {f"v2/other/{V2}": MB, f"v2/job/step/{V2}": MB}, math.inf),
    "outside the namespace": ("0::/../job", {f"v2/{V2}": MB}, math.inf),
    "a colon in the name": ("0::/pod:a", {f"v2/pod:a/{V2}": MB}, MB),
    "v1": ("4:memory:/job\n3:cpu:/", {f"v1/{V1}": V1_UNLIMITED, f"v1/job/{V1}": MB}, MB),
    "v1 with no limit": ("4:memory:/", {f"v1/{V1}": V1_UNLIMITED}, math.inf),
    "v1 beside v2": ("4:blkio,memory:/job\n0::/", {f"v1/job/{V1}": MB}, MB),
    "another controller's": ("4:memory:/\n3:cpu:/job", {f"v1/job/{V1}": MB, f"cpu/{V1}": MB}, math.inf),
    "no files": ("0::/job", {}, math.inf),
    "an empty file": ("0::/job", {f"v2/{V2}": MB, f"v2/job/{V2}": ""}, MB),
    "an unreadable file": ("0::/job", {f"v2/{V2}": MB, f"v2/job/{V2}/makes it a folder": 1}, MB),
    "a negative limit": ("4:memory:/", {f"v1/{V1}": -1}, math.inf),
    "no groups": ("not a table", {f"v2/{V2}": MB}, math.inf),
}


@pytest.mark.parametrize(("groups", "files", "limit"), CASES.values(), ids=CASES)
def test_the_limit_is_the_least_over_the_group_and_those_above_it(tmp_path, groups, files, limit):
    assert cgroups.memory_limit(process_in(tmp_path / "with a space", groups, files)) == limit


@pytest.mark.parametrize(("group", "limit"), [("/docker/a", 2 * MB), ("/docker/a/job", MB), ("/docker/ab", math.inf)])
def test_a_container_may_mount_only_its_own_group(tmp_path, group, limit):
    files = {f"v1/{V1}": 2 * MB, f"v1/job/{V1}": MB}
    assert cgroups.memory_limit(process_in(tmp_path, f"4:memory:{group}", files, root="/docker/a")) == limit


def test_a_system_without_control_groups_has_no_limit(tmp_path):
    assert cgroups.memory_limit(tmp_path / "missing") == math.inf


@pytest.fixture
def limit_to(tmp_path, monkeypatch):
    def limit(size):
        monkeypatch.setattr(memory, "_PROCESS", process_in(tmp_path / str(size), "0::/", {f"v2/{V2}": size}))

    return limit


def device(stats=None, count=1):
    """One of `count`. A CPU has no statistics."""
    return types.SimpleNamespace(
        memory_stats=lambda: stats, client=types.SimpleNamespace(local_device_count=lambda: count)
    )


def test_cpu_devices_share_the_limit_and_an_accelerator_has_its_own_memory(limit_to):
    limit_to(256 * MB)
    assert memory._limits(device()) == (64 * MB, 256 * MB)
    assert memory._limits(device(count=4)) == (16 * MB, 256 * MB)
    assert memory._limits(device({"bytes_limit": 1024 * MB})) == (512 * MB, 1024 * MB)


def test_a_limit_above_the_machines_memory_changes_nothing(limit_to):
    limit_to(2**60)
    assert memory._limits(device())[1] == os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def test_a_small_container_gets_fewer_lanes_and_a_tiny_one_an_error(limit_to):
    def recursion(x):
        """Its gradient keeps 4 MB or more."""
        return jax.lax.scan(lambda state, _: (jax.numpy.tanh(state * x), None), np.ones(1000), length=1000)[0].sum()

    sampler = js.restore.jump(recursion, js.kernels.mala(0.7), js.distributions.gaussian(0.0), log_constant=0.0)
    job, cpu = Job(sampler, None), jax.devices("cpu")[0]
    limit_to("max")
    free = memory.fitting(job, 64, cpu)
    limit_to(64 * MB)
    assert 1 <= memory.fitting(job, 64, cpu) <= 4 < free
    limit_to(MB)
    with pytest.raises(js.SamplingError, match="One lane needs"):
        memory.fitting(job, 64, cpu)

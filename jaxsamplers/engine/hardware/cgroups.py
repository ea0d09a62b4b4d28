"""The limit that a container or a job scheduler sets on a process's memory, through Linux's control groups."""

import contextlib
import functools
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_LIMIT_FILES = {"cgroup2": "memory.max", "cgroup": "memory.limit_in_bytes"}  # by the type of the file system
_UNLIMITED = 2**62  # Version 1 writes no limit as nearly 2**63.


@functools.cache
def memory_limit(process: Path) -> float:
    """The least limit in bytes on the groups of a process, given its folder in /proc. Infinite if none can be read."""
    limits = []
    for path in _limit_files(process):
        with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
            limits.append(int(path.read_text()))
    return min((limit for limit in limits if 0 < limit < _UNLIMITED), default=math.inf)


def _limit_files(process: Path) -> Iterator[Path]:
    """Those of the process's group and of each above it, as far up as is mounted."""
    groups = _groups(process)
    for kind, root, folder in _mounts(process):
        if kind in groups and groups[kind].is_relative_to(root):
            below = groups[kind].relative_to(root)
            if ".." not in below.parts:  # which marks a group outside the namespace
                yield from (folder / level / _LIMIT_FILES[kind] for level in (below, *below.parents))


def _groups(process: Path) -> dict[str, PurePosixPath]:
    """The process's group in each hierarchy that may control memory."""
    groups = {}
    for controllers, path in re.findall(r"^\d+:([^:\n]*):(.*)", _text(process / "cgroup"), re.MULTILINE):
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    return groups


def _mounts(process: Path) -> Iterator[tuple[str, str, Path]]:
    """Each mount of those hierarchies: its type, the group at its top, and its folder."""
    line = r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S* (\S+)$"
    for root, folder, kind, options in re.findall(line, _text(process / "mountinfo"), re.MULTILINE):
        if kind == "cgroup2" or "memory" in options.split(","):
            yield kind, _unescaped(root), Path(_unescaped(folder))


def _unescaped(path: str) -> str:
    """The table of mounts writes spaces and backslashes in octal."""
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""

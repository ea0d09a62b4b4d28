"""Checkpoints. One holds a run's identity, its tuning, and what replicates 0 to n - 1 have given.

Several processes need the same things agreed between them, so they use this even where there is no file.
"""

import contextlib
import errno
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from jaxsamplers.base.errors import PrecisionError
from jaxsamplers.base.trees import float_dtype
from jaxsamplers.engine.gathered import Gathered
from jaxsamplers.engine.hardware import devices
from jaxsamplers.engine.hardware.devices import Devices
from jaxsamplers.engine.saving import identity
from jaxsamplers.engine.saving.identity import Identity
from jaxsamplers.engine.saving.interrupts import Interrupts
from jaxsamplers.results import archive, migrations
from jaxsamplers.results.archive import Archive
from jaxsamplers.results.structure import Reader, UnknownClassError, Writer
from jaxsamplers.targets.data import X64

_FULL = (errno.ENOSPC, errno.EDQUOT)
T = TypeVar("T")


class Progress(Protocol):
    def written_over(self, base: Archive) -> Archive:
        """A copy of `base` with what has been done so far."""


class _Draft(NamedTuple):
    value: Any

    def written_over(self, base: Archive) -> Archive:
        arrays = dict(base.arrays)
        header = {"replicates": 0, "num_draws": 0, "draft": Writer(arrays, exact=True).describe(self.value, "draft")}
        return Archive(base.header | header, arrays)


class Checkpoint:
    """The file behind one call, if it has one. Only the first process reads and writes it.

    Making this refuses a path that cannot be written, and a file from another run. `identify` is called only if
    there is a file or another process to compare with.
    """

    def __init__(self, path: Path | None, every: float, team: Devices, identify: Callable[[], Identity]) -> None:
        self.path, self.every, self.team, self.hosts = path, every, team, team.hosts
        self.saved: Archive | None = None
        self.base: Archive | None = None  # the part that stays the same through the run
        self._draft: Archive | None = None  # a file that holds only a part of the tuning
        self.notes: tuple[str, ...] = ()
        self._due = np.inf
        if path is None and self.hosts.count == 1:
            return
        content = b""
        with self.hosts.together():
            if path is not None and self.hosts.first:
                try:
                    archive.check_writable(path)
                except OSError as error:
                    if error.errno not in _FULL:  # there may be room by the next save, and each failure is warned of
                        raise
                content = (path.read_bytes() or b"\0") if path.exists() else b""
        with self.hosts.together(), devices.using(team):
            own = identify()
            self.base = own.archive()
        self._agree(own, self.base)
        content = self.hosts.broadcast(content)
        with self.hosts.together():
            if content:
                self._adopt(own, self.base, archive.parse(content, path, "checkpoint"))

    def _agree(self, own: Identity, base: Archive) -> None:
        if self.hosts.count == 1:
            return
        first = archive.parse(self.hosts.broadcast(base.to_bytes()), "a message", "checkpoint")
        with self.hosts.together():
            if found := identity.compare(own, base, first)[0]:
                raise ValueError(
                    f"process 0 has a run with {found}. Every process must make the same call, or pass "
                    "devices=jax.local_devices() for a run of its own."
                )

    def _adopt(self, own: Identity, base: Archive, saved: Archive) -> None:
        with archive.reading(self.path, "checkpoint"):
            found, self.notes = identity.compare(own, base, saved)
            widened = saved.header["identity"]["settings"]["precision"] == identity.WIDENED
            int(saved.header["replicates"] + saved.header["num_draws"])
        if widened and float_dtype() == np.float32:
            raise PrecisionError(f"The checkpoint is from a call that needed float64. {X64}")
        if found:
            raise self._refusal(f"is from a run with {found}", "Make the call that wrote it")
        self.saved, self._draft = (None, saved) if "draft" in saved.header else (saved, None)

    @property
    def draft(self) -> Any:
        """What an interrupted tuning had kept, or None."""
        with archive.reading(self.path, "checkpoint"):
            return self._draft and Reader(self._draft.arrays, exact=True).rebuild(self._draft.header["draft"])

    @contextlib.contextmanager
    def drafting(self) -> Iterator[Callable[[Any], None]]:
        """Yield a function for tuning to call often, with the best that it has. It is saved when due or on a signal."""
        self._due = time.monotonic() + self.every
        with Interrupts(self.path is not None) as interrupts:

            def offer(value: Any) -> None:
                if value is not None and (self.due or interrupts.pending):
                    self.save(_Draft(value))
                interrupts.deliver()

            yield offer
        self._due = np.inf

    def _refusal(self, problem: str, remedy: str) -> ValueError:
        return ValueError(f"the checkpoint {self.path} {problem}. {remedy}, or give another path to start afresh.")

    @property
    def replicates(self) -> int:
        """How many the file held when the call began."""
        return self.saved.header["replicates"] if self.saved else 0

    def tuned(self, tune: Callable[[], T], given: Mapping[str, Any]) -> T:
        """The tuning that the saved sums came from, or else `tune()` as the first process found it.

        Tuning is chaotic, so another machine could not be trusted to repeat it. It may hold numbers, arrays,
        containers, this package's tagged classes, and the objects in `given`, such as the user's functions and data.
        """
        if self.base is None:
            with devices.using(self.team):
                return tune()
        source = self.saved
        if source is None:
            source = Archive.new("checkpoint")
            with self.hosts.together(), devices.using(self.team):
                source.header["tuning"] = Writer(source.arrays, given, exact=True).describe(tune(), "tuning")
            source = archive.parse(self.hosts.broadcast(source.to_bytes()), "a message", "checkpoint")
        try:
            with archive.reading(self.path, "checkpoint"):
                self.base.header["tuning"] = migrations.tuning(source)
                tuning = Reader(source.arrays, given, exact=True).rebuild(self.base.header["tuning"])
        except ValueError as error:
            if not isinstance(error.__cause__, UnknownClassError):
                raise
            problem = f"holds a sampler that this release cannot rebuild ({error.__cause__})"
            raise self._refusal(problem, f"Finish it under {source.header['software']}") from None
        self.base.arrays.update({name: array for name, array in source.arrays.items() if name.startswith("tuning")})
        return tuning

    def resume(self, blank: Gathered, num_replicates: int) -> Gathered | None:
        """What the file holds, if it can be part of a run of this size that keeps what `blank` keeps."""
        if self.saved is None:
            return None
        if self.replicates > num_replicates:
            problem = f"already holds {self.replicates:,} replicates, more than the {num_replicates:,} asked for"
            raise self._refusal(problem, f"Ask for at least {self.replicates:,}")
        with archive.reading(self.path, "checkpoint"):
            gathered = blank.read_like(self.saved)
        kept, draws = self.saved.header["num_draws"], gathered.stores.draws
        discarded = len(draws.items.priority) > kept or (self.replicates and not kept)
        if discarded and draws.capacity > kept + 1:
            problem = f"kept only {kept:,} draws, fewer than num_draws"
            raise self._refusal(problem, f"Ask for at most {kept:,}")
        return gathered

    def start(self, blank: Progress) -> None:
        """Begin the clock. A new file is written at once, which keeps the tuning."""
        with self.hosts.together():
            if self.path is not None and self.base is not None and self.hosts.first:
                archive.remove_scraps(self.path)
                if self.saved is None:
                    self.save(blank)
                self._due = time.monotonic() + self.every

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, gathered: Progress) -> None:
        """Write the file. If that fails the run goes on, since its answer is worth more than its checkpoint."""
        if self.path is None or self.base is None or not self.hosts.first:
            return
        try:
            archive.write(self.path, gathered.written_over(self.base))
        except OSError as error:
            warnings.warn(
                f"The checkpoint was not saved, and keeps any earlier content: {error}", RuntimeWarning, stacklevel=1
            )
        self._due = time.monotonic() + self.every

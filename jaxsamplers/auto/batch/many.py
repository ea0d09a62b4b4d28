"""`estimate_many`: check the call, divide the data sets into groups, and work through the schedule."""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from jaxsamplers.auto.batch import groups, report
from jaxsamplers.auto.batch.datasets import DataSets
from jaxsamplers.auto.batch.ledger import Ledger, Need
from jaxsamplers.auto.batch.model import Subject
from jaxsamplers.auto.batch.schedule import Schedule, Task, obstacle
from jaxsamplers.auto.batch.tuning import Wish
from jaxsamplers.auto.check import inputs, resuming
from jaxsamplers.base import checks
from jaxsamplers.base.conventions import conventions
from jaxsamplers.base.errors import announce
from jaxsamplers.base.trees import Layout, PyTree
from jaxsamplers.engine import runner
from jaxsamplers.engine.hardware import devices as device_choice
from jaxsamplers.engine.hardware.devices import DeviceChoice
from jaxsamplers.engine.progress import progress_bar
from jaxsamplers.engine.saving.checkpoints import Checkpoint
from jaxsamplers.engine.saving.identity import Identity
from jaxsamplers.engine.saving.interrupts import Interrupts
from jaxsamplers.results import archive
from jaxsamplers.results.archive import Archive, PathLike
from jaxsamplers.results.estimates import Estimates
from jaxsamplers.targets import data as arrays
from jaxsamplers.targets import joint
from jaxsamplers.targets.target import as_position, make_target

_MOST_ESS = 1e8


def estimate_many(
    key: jax.Array,
    logdensity: Callable[..., Any],
    initial_position: PyTree,
    *,
    data: Any,
    args: tuple[Any, ...] = (),
    fn: Callable[[PyTree], PyTree] | None = None,
    target_ess: float = 1000,
    num_draws: int = 100,
    num_starts: int | None = None,
    devices: DeviceChoice = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = 60.0,
    progress: bool | None = None,
) -> Estimates:
    """`estimate` for one model on many data sets, which are tuned and sampled together.

    Each gets its own error bars, evidence and warnings. One that can have no answer is marked with its cause.

    Args:
        data: a tuple like `args`, a dict of a NumPyro model's arguments, or a dict of a PyMC model's `pm.Data`, with a
            leading axis on each array. Or a list of such tuples or dicts, whose numbers of rows may differ.
        args: data that all share. The call is `logdensity(position, *args, *data)`. If the function has no room for
            both, `data` takes the place of `args`.
        target_ess, num_draws, num_starts: for each data set. The search begins with 32 starts by default.
        checkpoint: a file to save the finished fits to as the batch goes, and on SIGINT or SIGTERM. The same call
            resumes from it.
        key, logdensity, initial_position, fn, devices, checkpoint_every, progress: as for `estimate`.

    Raises:
        TypeError, ValueError: for a bad argument, or data that are empty or of the wrong structure, before any run.

    >>> fits = estimate_many(jax.random.key(0), lambda x, y: -((x - y) ** 2) / 2, 0.0, data=(np.array([1.0, 5.0]),))
    >>> fits.mean.round(), fits.warned
    (array([1., 5.]), array([False, False]))
    """
    checks.on_the_host("estimate_many")
    key, options = checks.key(key), runner.Options(num_draws, None, progress, devices, checkpoint, checkpoint_every)
    climbs = inputs.num_starts(num_starts)
    wish, team = (
        Wish(checks.positive("target_ess", target_ess), options.num_draws, climbs),
        device_choice.choose(devices),
    )
    if wish.ess > _MOST_ESS:
        raise ValueError(f"target_ess must be at most {_MOST_ESS:.0e} for each data set, not {wish.ess:g}")
    datasets = DataSets.of(data)
    double = team.platform != "tpu" and (joint.needs_float64(logdensity) or arrays.is_blurred((args, datasets[0])))
    with conventions(), device_choice.preferring(team), jax.enable_x64(True) if double else contextlib.nullcontext():
        position = as_position(initial_position)
        inputs.starting_points(Layout.of(position), position, None)
        subject, values = groups.with_common_values(Subject.of(logdensity, position, args, fn, datasets[0]), datasets)
        ledger = Ledger.blank(
            len(datasets), subject.layout.size, Layout.of(values).size, wish.draws, has_fn=fn is not None
        )
        schedule = Schedule(np.ravel(jax.random.key_data(key)).tolist(), ledger, wish, team)
        notes = _work_through(schedule, subject, datasets, key, options)
    fits = report.estimates(ledger, subject, Layout.of(values), schedule.traffic, notes)
    announce(fits.warnings)
    return fits


def _work_through(
    schedule: Schedule, subject: Subject, datasets: DataSets, key: jax.Array, options: runner.Options
) -> tuple[str, ...]:
    """Return notes on the whole batch."""
    divided = [(group, obstacle(group)) for group in groups.divide(subject, datasets)]
    batched, ledger = [group for group, reason in divided if reason is None], schedule.ledger
    for group, reason in divided:
        if reason is None:
            schedule.screen(group)
        else:
            ledger.enter(group.members, need=Need.ESTIMATE)
    saved = options.open_checkpoint(lambda: _identify(key, subject, datasets, schedule.wish))
    if saved.saved is not None:
        with archive.reading(saved.path, "checkpoint"):
            ledger.read(saved.saved)
    stages: list[Iterable[Task]] = [
        itertools.chain.from_iterable(schedule.waves(group, Need.BATCH) for group in batched),
        itertools.chain.from_iterable(schedule.waves(group, Need.FLOAT64) for group in batched),
        itertools.chain.from_iterable(schedule.singles(group, traced=reason is None) for group, reason in divided),
    ]
    with _watching(ledger, saved, options) as after_each:
        for stage in stages:
            tasks, hosts = list(stage), saved.hosts
            for turn in range(0, len(tasks), hosts.count):
                own = tasks[turn : turn + hosts.count][hosts.index : hosts.index + 1]
                with hosts.together():
                    for task in own:
                        task.run()
                if hosts.count > 1:
                    message = ledger.written_over(Archive.new("checkpoint"), own[0].members).to_bytes() if own else b""
                    for theirs in filter(None, hosts.gather(message)):
                        ledger.read(archive.parse(theirs, "a message", "checkpoint"))
                after_each()
    reasons = dict.fromkeys(reason for _, reason in divided if reason)
    return *(f"Data sets were fitted one at a time, which is slow, as {reason}." for reason in reasons), *saved.notes


@contextlib.contextmanager
def _watching(ledger: Ledger, saved: Checkpoint, options: runner.Options) -> Iterator[Callable[[], None]]:
    """Yield what to call after each task. It moves the bar, saves if that is due, and lets a signal through."""

    def done() -> int:
        return int(np.sum(ledger.columns["need"] == Need.NOTHING))

    count, wanted = len(ledger.columns["need"]), options.progress if saved.hosts.first else False
    with (
        progress_bar(wanted, count, done(), description="fitting", unit=" data sets") as show,
        Interrupts(saved.path is not None) as interrupts,
    ):

        def after_each() -> None:
            if show is not None:
                show(done(), count)
            signal = int(saved.hosts.numbers(interrupts.pending).max())
            if signal and not interrupts.pending:  # It came to another host.
                interrupts.hear(signal)
            if saved.due or signal or done() == count:
                saved.save(ledger)
            interrupts.deliver()

        saved.start(ledger)
        yield after_each


def _identify(key: jax.Array, subject: Subject, datasets: DataSets, wish: Wish) -> Identity:
    settings = {"method": "estimate_many", "target_ess": f"{wish.ess:g}", "num_draws": str(wish.draws)}
    columns = [
        np.concatenate(list(map(np.ravel, part))) if isinstance(part, list) else part for part in datasets.columns
    ]
    alone = subject.alone(datasets[0])
    target = make_target(alone["logdensity"], subject.position)
    fn = None if alone["fn"] is None else runner.trace_fn(alone["fn"], subject.position)
    return Identity(
        settings | {"num_starts": str(wish.starts)},
        {"key": key, "data": (columns, datasets.shapes), "start": subject.position},
        resuming.programs(target, fn, subject.layout.flatten(subject.position)),
    )

import contextlib
import errno
import os
import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsamplers as js
from jaxsamplers.auto import estimate as estimating
from jaxsamplers.engine import host_loop
from jaxsamplers.engine.saving import interrupts
from jaxsamplers.results import archive, tags
from tests.processes import assert_same_answer, handling

COUNT = 20_000


def logdensity(x, centre):
    return -((x - centre) ** 2) / 2


def rewritten(x, centre):
    return -0.5 * (centre - x) * (centre - x)


def altered(x, centre):
    return -((x - centre) ** 2) / 2.1


def tours(function=logdensity, centre=1.0, step=1.5):
    law = js.distributions.gaussian(0.0, 4.0)
    return js.restore.jump(function, js.kernels.rwm(step), law, log_constant=-1.0, args=(centre,))


def run(key, path=None, sampler=None, **options):
    options = {"num_replicates": COUNT, "lanes": 8, "num_draws": 100} | options
    return js.run(key, sampler or tours(), checkpoint=path, **options)


def held(path):
    return archive.parse(path.read_bytes(), path, "checkpoint").header["replicates"]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


@contextlib.contextmanager
def during_call(number, action):
    """Do something in the middle of a run."""
    advance, calls = host_loop.Driver.advance, []

    def counted(self, stop):
        calls.extend([] if self.solo else [stop])
        if len(calls) == number:
            action()
        return advance(self, stop)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(host_loop.Driver, "advance", counted)
        yield


@contextlib.contextmanager
def refusal(path, words):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=words) as caught:
        yield
    assert str(path) in str(caught.value)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def crash():
    raise MemoryError


def test_crashed_run_resumes_to_the_uninterrupted_answer(key, path, precision):
    with during_call(12, crash), pytest.raises(MemoryError):
        run(key, path, checkpoint_every=1e-6)
    assert 0 < held(path) < COUNT
    assert_same_answer(run(key, path), run(key))
    assert held(path) == COUNT


def test_run_without_a_checkpoint_repeats_bit_for_bit(key):
    first, second = run(key), run(key)
    assert (first.mean, first.stderr, first.log_evidence) == (second.mean, second.stderr, second.log_evidence)


def test_finished_run_is_returned_without_work_and_extends(key, path):
    first = run(key, path, num_replicates=5001)
    with during_call(1, crash):
        assert run(key, path, num_replicates=5001).mean == first.mean
    assert_same_answer(run(key, path), run(key))
    assert_same_answer(run(key, path, num_draws=10), run(key, num_draws=10))


def test_draws_may_grow_while_none_has_been_discarded(key, path):
    run(key, path, num_replicates=200, num_draws=4000)
    assert_same_answer(run(key, path, num_draws=5000), run(key, num_draws=5000))


@pytest.mark.parametrize(
    ("number", "handler", "error"),
    [(signal.SIGINT, signal.default_int_handler, KeyboardInterrupt), (signal.SIGTERM, signal.SIG_DFL, SystemExit)],
)
def test_signal_saves_before_it_acts(key, path, number, handler, error):
    with handling(number, handler):
        with during_call(3, lambda: signal.raise_signal(number)), pytest.raises(error):
            run(key, path)
        assert signal.getsignal(number) == handler
    assert 0 < held(path) < COUNT
    assert_same_answer(run(key, path), run(key))


def test_run_goes_on_if_the_programs_own_handler_returns(key, path):
    seen = []
    with (
        handling(signal.SIGTERM, lambda *_: seen.append(held(path))),
        during_call(3, lambda: signal.raise_signal(signal.SIGTERM)),
    ):
        assert_same_answer(run(key, path), run(key))
    assert len(seen) == 1
    assert 0 < seen[0] < COUNT


def test_second_ctrl_c_does_not_wait(key, path, monkeypatch):
    monkeypatch.setattr(interrupts, "_ECHO", -1.0)
    with (
        handling(signal.SIGINT, signal.default_int_handler),
        during_call(3, lambda: [signal.raise_signal(signal.SIGINT) for _ in range(2)]),
        pytest.raises(KeyboardInterrupt),
    ):
        run(key, path)
    assert held(path) == 0


def test_checkpoints_work_off_the_main_thread(key, path):
    thread = threading.Thread(target=run, args=(key, path))
    thread.start()
    thread.join()
    assert held(path) == COUNT


def test_step_cap_leaves_a_file_that_a_higher_cap_finishes(key, path):
    expected = run(key)
    with pytest.raises(js.SamplingError, match="max_steps"):
        run(key, path, max_steps=expected.diagnostics["longest_replicate"] - 1, checkpoint_every=1e-6)
    assert_same_answer(run(key, path), expected)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda: {"key": jax.random.key(1)}, "another key"),
        (lambda: {"sampler": tours(centre=1.0001)}, "other data"),
        (lambda: {"sampler": tours(step=1.0)}, "other parameters"),
        (lambda: {"sampler": tours(altered)}, "another model"),
        (lambda: {"num_replicates": 100}, "at least 20,000"),
        (lambda: {"num_draws": 101}, "only 100 draws"),
    ],
)
def test_another_runs_file_is_refused_by_name(key, path, change, words):
    run(key, path)
    with refusal(path, words):
        run(**{"key": key, "path": path} | change())


def test_another_precision_is_refused(key, path):
    run(key, path)
    with jax.enable_x64(True), refusal(path, r"another precision \(float32, not float64\)"):
        run(key, path)


@pytest.mark.parametrize(
    "damage", [lambda c: b"", lambda c: c[:-30], lambda c: b"notes", lambda c: c[:100] + bytes([c[100] ^ 1]) + c[101:]]
)
def test_damaged_file_is_refused(key, path, damage):
    run(key, path)
    path.write_bytes(damage(path.read_bytes()))
    with refusal(path, "damaged"):
        run(key, path)


def test_newer_format_and_saved_result_are_refused(key, path):
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(archive.FORMATS, "checkpoint", archive.FORMATS["checkpoint"] + 1)
        result = run(key, path)
    with refusal(path, "newer format"):
        run(key, path)
    with refusal(path, "is a checkpoint, not a result"):
        js.load(path)
    result.save(path)
    with refusal(path, "is a result, not a checkpoint"):
        run(key, path)


@pytest.mark.parametrize(
    ("name", "words"), [("absent/run.npz", "no folder"), (".", "is a folder"), ("pipe", "regular")]
)
def test_unwritable_path_fails_before_any_work(key, tmp_path, monkeypatch, name, words):
    os.mkfifo(tmp_path / "pipe")
    monkeypatch.setattr(host_loop.Driver, "advance", lambda *_: crash())
    with pytest.raises(OSError, match=words):
        run(key, tmp_path / name)


def test_full_disk_leaves_the_last_good_file_and_the_answer(key, path, monkeypatch):
    def write_half(self, file):
        file.write(b"PK half of a file")
        raise OSError(errno.ENOSPC, "No space left on device")

    run(key, path, num_replicates=5000)
    before = path.read_bytes()
    monkeypatch.setattr(archive.Archive, "dump", write_half)
    with pytest.warns(RuntimeWarning, match="No space left"):
        assert_same_answer(run(key, path), run(key))
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_a_disk_that_is_full_from_the_start_is_a_warning_too(key, path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(archive.Archive, "dump", refuse)
    monkeypatch.setattr(type(path), "write_bytes", refuse)
    with pytest.warns(RuntimeWarning, match="No space left"):
        assert_same_answer(run(key, path), run(key))


@pytest.mark.parametrize("closed", [False, True], ids=["in args", "closed over"])
def test_data_may_differ_by_rounding_and_no_more(key, path, closed):
    def sampler(centre):
        return tours(lambda x, _: logdensity(x, centre)) if closed else tours(centre=centre)

    centre = np.float32(1.1)
    run(key, path, sampler(centre), num_replicates=5000)
    with pytest.raises(ValueError, match=r"other (data|model)"):
        run(key, path, sampler(centre + np.float32(1e-5)))
    assert "by rounding" in run(key, path, sampler(np.nextafter(centre, np.float32(2)))).notes[-1]


def test_scraps_of_a_killed_writer_are_removed(key, path):
    path.with_name(".run.npz.0123abcd.partial").write_bytes(b"PK")
    run(key, path)
    assert list(path.parent.iterdir()) == [path]


def test_another_release_knows_the_sampler_by_its_first_steps(key, path, monkeypatch):
    run(key, path, num_replicates=5000)
    monkeypatch.setattr(jax, "__version__", "9.0")
    with refusal(path, "another model"):
        run(key, path, tours(altered))
    assert "by its values" in run(key, path, tours(rewritten)).notes[-1]


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"path": True}, TypeError, "checkpoint must be the path"),
        ({"path": ""}, ValueError, "checkpoint must be the path"),
        ({"checkpoint_every": 0}, ValueError, "checkpoint_every must be positive"),
        ({"devices": 4000}, ValueError, "JAX has only"),
        ({"devices": "gpu"}, TypeError, "devices must"),
        ({"devices": [0]}, TypeError, "devices must"),
        ({"devices": []}, ValueError, "at least one device"),
    ],
)
def test_bad_options_are_named(key, options, error, words):
    with pytest.raises(error, match=words):
        run(key, **options)


@pytest.mark.slow
class TestEstimate:
    @staticmethod
    def call(key, path=None, function=logdensity, start=0.0, **options):
        return js.estimate(key, function, start, checkpoint=path, **{"args": (1.0,), "method": "restore"} | options)

    def test_resumes_and_extends_without_tuning_again(self, key, path, monkeypatch):
        expected, longer = self.call(key), self.call(key, num_replicates=100_000)
        with during_call(4, crash), pytest.raises(MemoryError):
            self.call(key, path, checkpoint_every=1e-6)
        monkeypatch.setattr(estimating, "explore", lambda *_: crash())
        resumed = self.call(key, path)
        assert_same_answer(resumed, expected)
        assert resumed.notes == expected.notes
        assert_same_answer(self.call(key, path, num_replicates=100_000), longer)
        assert self.call(key, path, target_ess=100).num_replicates == 100_000
        assert self.call(key, path, target_ess=300_000).ess > 300_000

    @pytest.mark.parametrize(
        ("change", "words"),
        [
            ({"method": "auto"}, r"another method \(restore, not auto\)"),
            ({"args": (2.0,)}, "other data"),
            ({"start": 0.5}, "another start"),
            ({"function": altered}, "another model"),
            ({"fn": jnp.sin}, "another fn"),
        ],
    )
    def test_other_inputs_are_refused_by_name(self, key, path, change, words):
        self.call(key, path)
        with refusal(path, words):
            self.call(key, path, **change)

    def test_data_that_the_model_closes_over_count_as_the_model(self, key, path):
        data = np.zeros(1000, np.float32)

        def closed(x):
            return -jnp.mean((x - data) ** 2)

        self.call(key, path, closed, args=())
        data = data.copy()
        data[500] = 1e-3
        with refusal(path, "another model"):
            self.call(key, path, closed, args=())

    def test_another_release_knows_the_model_by_its_values(self, key, path, monkeypatch):
        expected = self.call(key, path)
        monkeypatch.setattr(jax, "__version__", "9.0")
        with refusal(path, "another model"):
            self.call(key, path, altered)
        assert_same_answer(self.call(key, path, rewritten), expected)

    def test_sampler_that_a_release_has_dropped_is_named(self, key, path, monkeypatch):
        self.call(key, path)
        monkeypatch.delitem(tags.PLACES, "annealed restore")
        with refusal(path, "cannot rebuild.*[Aa]nnealed"):
            self.call(key, path)

import json
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxsamplers as js
from jaxsamplers.auto.run.methods import RECIPES
from jaxsamplers.cli import machine, main, output
from tests.exact import assert_evidence
from tests.results.made_up import made_up

MODEL = Path(__file__).with_name("gamma_model.py")


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run the command line in this process, and return its status, output and errors."""
    jax.devices()  # JAX has started, so `main` leaves its settings alone
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        try:
            status = main(list(map(str, arguments)))
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return call


@pytest.fixture
def calls(monkeypatch):
    """Stand in for `estimate`, and record what it is asked."""
    seen = []

    def estimate(key, **options):
        seen.append({"key": key, "x64": jax.config.jax_enable_x64, **options})
        return made_up(np.zeros(2))

    monkeypatch.setattr(js, "estimate", estimate, raising=False)
    return seen


def test_example_prints_its_table_and_saves_it(command):
    status, out, errors = command("run", "pumps", "--out", "pumps.npz")
    assert (status, errors) == (0, "")
    assert out.splitlines()[2].split() == ["mean", "sd", "stderr", "ESS", "5%", "95%"]
    assert "log evidence -35.2" in out
    assert_evidence(js.load("pumps.npz"), -35.2517, max_stderr=0.01)
    assert command("show", "pumps.npz") == (0, out, "")


def test_options_reach_estimate_and_json_is_alone_on_standard_output(command, calls):
    status, out, errors = command("run", MODEL, *"--method kkt --ess 1e3 --seed 7 --x64 --json --draws 0".split())
    assert (status, json.loads(out)["mean"]) == (0, [0.0, 0.0])
    assert errors == "reading the data\njaxsamplers: warning: A doubt.\n"
    assert calls[0]["key"] == jax.random.key(7)
    assert [calls[0][name] for name in ("method", "target_ess", "x64", "num_draws")] == ["kkt", 1000, True, 0]


@pytest.mark.parametrize("target", ["linear-gaussian", MODEL.with_name("hidden_model.py")])
def test_state_space_model_goes_to_perfect_sample(command, monkeypatch, target):
    def perfect_sample(key, model, **options):
        assert (type(model), options) == (js.FeynmanKac, {"num_draws": 3, "num_particles": 64})
        return made_up(np.zeros(2), method="perfect")

    monkeypatch.setattr(js, "perfect_sample", perfect_sample, raising=False)
    assert command("run", target, "--draws", 3, "--particles", 64)[1].startswith("perfect")
    assert "--ess does not apply" in command("run", target, "--ess", 3)[2]


def test_json_is_strict():
    text = output.render(made_up({"a": (np.array([np.nan, 1.0]),)}, log_evidence=None), as_json=True)
    assert json.loads(text, parse_constant=pytest.fail)["mean"] == {"a": [[None, 1.0]]}


def test_list_and_help_name_everything(command):
    assert [line.split()[0] for line in command("list")[1].splitlines()] == list(js.examples.names())
    text = "".join(command("run", "--help")[1].split())
    assert all(method in text for method in RECIPES)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_model_file_is_read_as_editors_save_it_and_finds_its_neighbours(command, calls, encoding):
    Path("my models").mkdir()
    Path("my models/neighbour.py").write_text("logdensity = abs")
    source = "from neighbour import *\r\ninitial_position = {'σ': 0.0}\r\nif __name__ == '__main__':\r\n    1 / 0\r\n"
    Path("my models/model.py").write_bytes(source.encode(encoding))
    assert command("run", "my models/model.py")[0] == 0
    assert calls[0]["initial_position"] == {"σ": 0.0}


START = "initial_position = 0.0\n"


@pytest.mark.parametrize(
    ("arguments", "source", "words"),
    [
        ("", "", "required"),
        ("run pump", "", "did you mean 'pumps'"),
        ("run absent.py", "", "no file absent.py"),
        ("run pumps --method nuts", "", "unknown method 'nuts'"),
        ("run pumps --ess nan", "", "--ess: must be a positive number"),
        ("run pumps --seed -1", "", "--seed: must be a whole number"),
        ("run pumps --ess 5 --replicates 5", "", "not allowed with"),
        ("run pumps --particles 5", "", "--particles does not apply"),
        ("run pumps --devices 4000", "", "JAX has only"),
        ("run pumps --processes 2", "", "go together"),
        ("run pumps --checkpoint-every 5", "", "needs --checkpoint"),
        ("run pumps --out absent/r.npz", "", "cannot write absent/r.npz"),
        ("run pumps --out a --checkpoint ./a", "", "same file"),
        ("run model.py --out model.py", "", "same file"),
        ("show absent.npz", "", "absent.npz: No such file"),
        ("show model.py", START, "not a jaxsamplers result"),
        ("run model.py", START, "does not define logdensity."),
        ("run model.py", "PK\0\0", "not Python source"),
        ("run model.py", START + "def logdensity(x)\n", "model.py:2: SyntaxError"),
        ("run model.py", START + "import absent\n", "model.py:2: ModuleNotFoundError"),
        ("run model.py", START + "def logdensity(x):\n    return y\n", "model.py:3: NameError"),
        ("run model.py", START + "def logdensity(x):\n    return x if x > 0 else -x\n", "model.py:3: TypeError"),
        ("run model.py", START + "logdensity = lambda x: x[None]\n", "must return a scalar"),
    ],
)
def test_mistake_gets_one_line(command, arguments, source, words):
    Path("model.py").write_text(source)
    status, out, errors = command(*arguments.split())
    assert (status, out, errors.count("\n")) == (2, "", 1)
    assert errors.startswith("jaxsamplers: error: ")
    assert words in errors


@pytest.mark.parametrize(("error", "status"), [(js.SamplingError("improper"), 1), (KeyboardInterrupt(), 130)])
def test_other_endings_have_their_own_status(command, monkeypatch, error, status):
    def estimate(*arguments, **options):
        raise error

    monkeypatch.setattr(js, "estimate", estimate, raising=False)
    found, out, errors = command("run", "pumps")
    assert (found, out, errors.count("\n")) == (status, "", 1)


def test_answer_is_printed_even_if_it_cannot_be_saved(command, calls, monkeypatch):
    def save(result, path):
        raise OSError("No space left on device")

    monkeypatch.setattr(js.Estimate, "save", save)
    status, out, errors = command("run", "pumps", "--out", "r.npz")
    assert (status, "log evidence" in out, "No space" in errors) == (2, True, True)


def test_distributed_outside_a_cluster_says_what_to_give(command, monkeypatch):
    def initialize():
        raise ValueError("coordinator_address should be defined.")

    monkeypatch.setattr(jax.distributed, "initialize", initialize)
    assert "--coordinator" in command("run", "pumps", "--distributed")[2]


@pytest.mark.parametrize(("quota", "count"), [("max 100000", 8), ("250000 100000", 3)])
def test_cores_follow_the_binding_and_the_quota(monkeypatch, tmp_path, quota, count):
    (tmp_path / "cpu.max").write_text(quota)
    monkeypatch.setattr(machine, "_CPU_QUOTA", tmp_path / "cpu.max")
    monkeypatch.setattr("os.sched_getaffinity", lambda _: set(range(8)), raising=False)
    assert machine.cores() == count


def test_saved_results_are_compared(command):
    for name, log_evidence in (("level", -3.0), ("line", -1.0)):
        made_up(np.zeros(1), log_evidence=log_evidence, warnings=()).save(f"{name}.npz")
    status, out, errors = command("compare", "level.npz", "line.npz", "--json")
    assert (status, errors, json.loads(out)["log_bayes_factor"]) == (0, "", {"line": 0, "level": -2})
    assert command("compare", "level.npz", "line.npz")[1].splitlines()[3].startswith("line")
    assert command("compare", "level.npz")[0] == 2


def test_json_has_the_interval(command):
    made_up({"a": np.zeros(())}, draws={"a": np.linspace(-2, 2, 401)}).save("result.npz")
    interval = json.loads(command("show", "result.npz", "--json")[1])["interval"]
    np.testing.assert_allclose([end["a"] for end in interval["value"]], [-1.8, 1.8], atol=0.01)


@pytest.mark.parametrize(
    ("library", "text"),
    [
        ("numpyro", "args = (2.0,)\ndef model(at):\n numpyro.sample('x', numpyro.distributions.Normal(at))"),
        ("pymc", "with pymc.Model() as model:\n pymc.Normal('x', 2.0)"),
    ],
)
@pytest.mark.slow
def test_a_file_may_define_another_librarys_model(command, calls, library, text):
    pytest.importorskip(library)
    Path("model.py").write_text(f"import {library}\n{text}\n")
    assert command("run", "model.py")[0] == 0
    assert calls[0]["logdensity"]({"x": 2.0}) == pytest.approx(-np.log(2 * np.pi) / 2)


@pytest.mark.parametrize("flags", [(), ("--no-cache",)])
def test_programs_are_cached_only_for_the_run(command, monkeypatch, tmp_path, flags):
    def estimate(key, **options):
        jax.jit(lambda x: x + len(flags))(1.0)
        return made_up(np.zeros(2))

    monkeypatch.setattr(js, "estimate", estimate, raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert command("run", MODEL, *flags)[0] == 0
    assert bool(list(tmp_path.glob("jaxsamplers/*"))) != bool(flags)
    assert jax.config.jax_compilation_cache_dir is None


def test_a_truncated_entry_in_the_cache_is_replaced(command, monkeypatch, tmp_path):
    def estimate(key, **options):
        jax.jit(lambda x: x + 7)(1.0)
        return made_up(np.zeros(2))

    monkeypatch.setattr(js, "estimate", estimate, raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert command("run", MODEL)[0] == 0
    (entry,) = tmp_path.glob("jaxsamplers/*lambda*-cache")
    entry.write_bytes(entry.read_bytes()[:100])
    assert command("run", MODEL)[0] == 0
    assert entry.stat().st_size > 100

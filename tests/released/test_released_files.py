"""Files as each format was first written. They are never rewritten: a change that breaks one needs a migration.

For a new format, `python -m tests.released.test_released_files FOLDER [NAME...]` writes its files.
"""

import shutil
import sys
import warnings
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsamplers as js
from jaxsamplers.auto.run.methods import RECIPES
from jaxsamplers.base.names import flat
from jaxsamplers.results import archive, migrations
from jaxsamplers.results.structure import Reader
from tests.exact import assert_evidence, assert_mean

FOLDERS = sorted(Path(__file__).parent.glob("format*"))


def normal(position, centre):
    return -jnp.sum((position["x"] - centre) ** 2) / 2


def banana(position, centre):
    first, second = position["x"] - centre
    return -(first**2 + 4 * (second - first**2 + 1) ** 2) / 2


def stretched(position, centre):
    return -jnp.sum(((position["x"] - centre) / centre) ** 2) / 2


def ends(position):
    return position["x"][::29]


def estimate(method, logdensity, count, path):
    options = {"method": method, "num_replicates": count, "num_draws": 20, "checkpoint": path}
    return js.estimate(jax.random.key(0), logdensity, {"x": np.zeros(2)}, args=(np.array([1.0, 2.0]),), **options)


def wide(count, path):
    """In thirty dimensions format 1 kept a diagonal beside its matrix."""
    options = {"method": "coupled-hmc", "num_replicates": count, "num_draws": 20, "checkpoint": path}
    centre = np.linspace(1, 2, 30)
    return js.estimate(jax.random.key(0), stretched, {"x": np.zeros(30)}, args=(centre,), fn=ends, **options)


def run(count, path):
    law = js.distributions.gaussian({"x": np.ones(2)}, 4.0)
    sampler = js.restore.jump(normal, js.kernels.rwm(1.5), law, log_constant=2.0, args=(np.array([1.0, 2.0]),))
    return js.run(jax.random.key(0), sampler, num_replicates=count, num_draws=20, checkpoint=path)


def perfect(count, path):
    """Two independent states, each a N(0, 1) seen as 2 or 4 through unit noise."""
    model = js.FeynmanKac(
        jax.random.normal, lambda key, t, x: jax.random.normal(key), lambda t, x: -((x - 2 * (t + 1)) ** 2) / 2, 2
    )
    return js.perfect_sample(jax.random.key(0), model, num_draws=count, num_particles=256, checkpoint=path)


def replicates(method):
    return 256 if method.startswith("coupled") else 64 if method == "adaptive-restore" else 4096


#: Each call, with the replicates that its file holds. Every one has mean (1, 2).
CALLS = {name: (partial(estimate, name, normal), replicates(name)) for name in RECIPES if name != "auto"}
CALLS |= {"warped": (partial(estimate, "restore", banana), 4096), "run": (run, 4096), "perfect": (perfect, 64)}
CALLS |= {"wide": (wide, 256)}


def held(names, marks=()):
    """Format 3 changed only the checkpoints of the main job, so it has no files of the other methods."""
    pairs = [(folder, name) for name in names for folder in FOLDERS]
    return [
        pytest.param(folder, name, id=f"{name}-{folder.name}", marks=marks)
        for folder, name in pairs
        if folder.name < "format3" or name in ("restore", "warped")
    ]


class TestFormat:
    @pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
    def test_result_opens_whole(self, folder):
        result = js.load(folder / "result.npz")
        assert_mean(result, [1, 2], max_stderr=0.03)
        assert_evidence(result, np.log(2 * np.pi), max_stderr=0.02)
        assert (result.method, result.num_replicates, result.draws["x"].shape) == ("restore", 4096, (20, 2))
        assert (result.warnings, len(result.notes)) == ((), 2 if folder.name < "format3" else 3)
        assert 0 < result.diagnostics["lane_use"] <= 1

    @pytest.mark.parametrize(("folder", "name"), held(name for name in CALLS if name != "run"))
    def test_every_class_of_the_saved_tuning_still_has_its_fields(self, folder, name):
        path = folder / f"{name}.npz"
        saved = archive.parse(path.read_bytes(), path, "checkpoint")

        class Anything(dict):
            def __missing__(self, name):
                return name

        tuning = Reader(saved.arrays, Anything(), exact=True).rebuild(migrations.tuning(saved))
        assert jax.tree.leaves(tuning)

    @pytest.mark.parametrize(
        ("folder", "name"), held(["restore"]) + held((name for name in CALLS if name != "restore"), pytest.mark.slow)
    )
    def test_checkpoint_extends_to_the_exact_answer(self, folder, name, tmp_path):
        (call, count), path = CALLS[name], shutil.copy(folder / f"{name}.npz", tmp_path)
        result = call(2 * count, path)
        assert result.num_replicates == 2 * count
        assert_mean(result, [1, 2], max_stderr=0.1)
        # The file is now in the present format, and resumes again.
        assert (
            archive.parse(Path(path).read_bytes(), path, "checkpoint").header["format"] == archive.FORMATS["checkpoint"]
        )
        np.testing.assert_array_equal(flat(call(2 * count, path).mean), flat(result.mean))


def hierarchy(position, centre):
    """Large enough for ties, a sway and a low rank. The two means are those of `x`."""
    effects = position["effects"]
    return normal(position, centre) - jnp.sum((effects - position["x"][0] / 20) ** 2) / 2


def layered(count, path):
    options = {"num_replicates": count, "num_draws": 2, "checkpoint": path, "fn": lambda position: position["x"]}
    start = {"x": np.zeros(2), "effects": np.zeros(400)}
    return js.estimate(jax.random.key(0), hierarchy, start, args=(np.array([1.0, 2.0]),), **options)


@pytest.mark.slow
def test_a_checkpoint_with_every_layer_of_a_large_map_extends(tmp_path):
    """Format 1 had no such map."""
    result = layered(512, shutil.copy(Path(__file__).parent / "format2" / "layered.npz", tmp_path))
    assert result.num_replicates == 512
    assert_mean(result, [1, 2], max_stderr=0.1)


def sited(count, path, **options):
    """A series, a Gaussian process, a block and a loading. Only `x` is averaged, and it is independent of them."""
    numpyro = pytest.importorskip("numpyro")
    sample, dist, group = numpyro.sample, numpyro.distributions, np.arange(8) % 4

    def standard(name, size):
        return sample(name, dist.Normal().expand([size]))

    def model():
        sample("x", dist.Normal(np.array([1.0, 2.0])))
        scale, gaps = sample("scale", dist.LogNormal(-1, 0.2)), abs(np.subtract.outer(*[np.arange(24)] * 2))
        means = (
            jnp.cumsum(scale * standard("shocks", 130)),
            jnp.linalg.cholesky(jnp.exp(-gaps * scale)) @ standard("field", 24),
            (scale * standard("a", 4))[group] + (scale * standard("b", 4))[group] * np.arange(8),
            sample("slopes", dist.LogNormal(0, 0.2).expand([2]))[group % 2] * standard("abilities", 4)[group],
        )
        for index, mean in enumerate(means):
            sample(f"y{index}", dist.Normal(mean), obs=np.cos(np.arange(len(mean))))

    problem = js.from_numpyro(model) | {"fn": lambda position: position["x"]}
    return js.estimate(jax.random.key(0), **problem, num_replicates=count, num_draws=2, checkpoint=path, **options)


@pytest.mark.slow
def test_a_checkpoint_with_every_reading_of_a_site_extends_and_starts_a_refit(tmp_path):
    result = sited(512, shutil.copy(Path(__file__).parent / "format3" / "sited.npz", tmp_path))
    layer = result.sampler.transport.non_centring
    found = layer.series, list(layer.surrogates), layer.blocks, list(layer.powers)
    assert found == (("shocks",), ["field"], (("a", "b"),), ["abilities"])
    assert_mean(result, [1, 2], max_stderr=0.1)
    result.save(tmp_path / "result.npz")
    refit = sited(512, None, warm_start=js.load(tmp_path / "result.npz"))
    assert_mean(refit, [1, 2], max_stderr=0.1)
    assert refit.diagnostics["tuning_evaluations"] < result.diagnostics["tuning_evaluations"]


def batch(path):
    centres = np.array([[1.0, 2.0], [np.nan, 0.0], [1.0, 2.0]])
    with pytest.warns(js.ReliabilityWarning, match="NaN"):
        return js.estimate_many(jax.random.key(0), normal, {"x": np.zeros(2)}, data=(centres,), checkpoint=path)


@pytest.mark.parametrize("folder", FOLDERS[2:], ids=lambda folder: folder.name)
class TestSinceFormat3:
    def test_a_batch_opens_whole_and_its_checkpoint_holds_the_same_fits(self, folder, tmp_path):
        fits, resumed = js.load(folder / "fits.npz"), batch(shutil.copy(folder / "batch.npz", tmp_path))
        assert_mean(fits[2], [1, 2], max_stderr=0.04)
        assert_evidence(fits[2], np.log(2 * np.pi), max_stderr=0.02)
        assert (list(fits.warned), fits.draws["x"].shape) == ([False, True, False], (3, 100, 2))
        np.testing.assert_array_equal(resumed.draws["x"], fits.draws["x"])

    def test_the_map_of_a_result_starts_a_refit(self, folder):
        options = {"args": (np.array([1.0, 2.0]),), "target_ess": 2000}
        cold, warm = (
            js.estimate(jax.random.key(1), normal, {"x": np.zeros(2)}, warm_start=earlier, **options)
            for earlier in (None, js.load(folder / "result.npz"))
        )
        assert_mean(warm, [1, 2], max_stderr=0.03)
        assert warm.diagnostics["tuning_evaluations"] < cold.diagnostics["tuning_evaluations"]


if __name__ == "__main__":
    folder, software = Path(sys.argv[1]), archive.software()
    # Marked as another release's, so that the tests match the model by its values whatever version they run in.
    archive.software = lambda: f"{software} (fixture)"
    warnings.simplefilter("error", js.ReliabilityWarning)
    for name in sys.argv[2:] or CALLS:
        call, count = CALLS[name]
        result = call(count, folder / f"{name}.npz")
        if name == "restore":
            result.save(folder / "result.npz")
    if not sys.argv[2:]:
        layered(256, folder / "layered.npz")
        sited(256, folder / "sited.npz")
    batch(folder / "batch.npz").save(folder / "fits.npz")

import collections
import dataclasses
import json
import os
import zipfile
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsamplers as js
from jaxsamplers.results import archive
from jaxsamplers.results.structure import Reader, Writer
from tests.results.made_up import made_up


class Pair(NamedTuple):
    left: Any
    right: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Layer:
    weight: Any
    bias: Any
    name: str = dataclasses.field(default="dense", metadata={"static": True})


@jax.tree_util.register_pytree_node_class
class Opaque:
    def __init__(self, *parts):
        self.parts = parts

    def tree_flatten(self):
        return self.parts, None

    @classmethod
    def tree_unflatten(cls, _, parts):
        return cls(*parts)


def reloaded(result, folder):
    result.save(folder / "result")
    return js.load(folder / "result")


ONE = np.arange(2.0)
TREES = [
    np.array(1.5),
    {"a": ONE, "b": {"c/d": ONE, "c_d": -ONE, "σ": np.ones((2, 3))}, "none": None},
    [ONE, (ONE, [ONE]), ()],
    {1: ONE, 2: ONE},
    {("a", 1): ONE},
    collections.OrderedDict(z=ONE, a=ONE),
    Pair(ONE, {"inner": Layer(ONE, None, "last")}),
]


@pytest.mark.parametrize("tree", TREES)
def test_every_field_round_trips(tree, tmp_path):
    result = made_up(tree, diagnostics={"nan": np.nan, "n": 3, "text": "é", "times": np.arange(3), "x": np.float32(2)})
    loaded = reloaded(result, tmp_path)
    for field in dataclasses.fields(result):
        chex.assert_trees_all_equal(getattr(loaded, field.name), getattr(result, field.name), strict=True)
    assert loaded.summary() == result.summary()


def test_unknown_classes_keep_their_names_and_order(tmp_path):
    class Local(NamedTuple):
        z: Any
        a: Any

    loaded = reloaded(made_up([Local(ONE, -ONE), Opaque(ONE, 2 * ONE)]), tmp_path)
    assert loaded.mean[0]._fields == ("z", "a")
    chex.assert_trees_all_equal(loaded.mean[1], (ONE, 2 * ONE), strict=True)
    assert jax.tree.structure(loaded.mean) == jax.tree.structure(loaded.stderr)


def test_numpy_alone_reads_the_file(tmp_path):
    result = made_up({"a": ONE})
    result.save(tmp_path / "r.npz")
    with np.load(tmp_path / "r.npz", allow_pickle=False) as file:
        header = json.loads(file["header"].item())
        np.testing.assert_array_equal(file["draws/a"], result.draws["a"])
    assert (header["kind"], header["format"], header["fields"]["method"]) == ("result", 3, "restore")


def test_first_format_stays_readable(tmp_path):
    fields = {key: {"dict": [["a", {"array": "a"}]]} for key in ("mean", "sd", "stderr", "ess", "draws")}
    fields |= {"log_evidence": -1.0, "log_evidence_stderr": {"float": "nan"}, "method": "kkt", "guarantee": "exact"}
    fields |= {"warnings": {"tuple": ["w"]}, "notes": {"tuple": []}, "diagnostics": {"dict": []}}
    fields |= {"num_replicates": 2, "num_evaluations": 3, "a field of a later release": 0}
    header = {"kind": "result", "format": 1, "software": "jaxsamplers 0.1.0 with jax 0.10.2", "fields": fields}
    np.savez(tmp_path / "r.npz", header=np.bytes_(json.dumps(header)), a=ONE)
    loaded = js.load(tmp_path / "r.npz")
    assert (loaded.mean["a"].tolist(), loaded.warnings, loaded.parameters) == ([0, 1], ("w",), None)


def test_newer_format_foreign_file_and_pickle_are_refused(tmp_path, monkeypatch):
    path = tmp_path / "r.npz"
    for members in ({"x": ONE}, {"header": np.array({"kind": "result"}, object)}):
        np.savez(path, **members)
        with pytest.raises(ValueError, match="not a jaxsamplers result"):
            js.load(path)
    with monkeypatch.context() as patch:
        patch.setitem(archive.FORMATS, "result", archive.FORMATS["result"] + 1)
        made_up(ONE).save(path)
    with pytest.raises(ValueError, match="newer format"):
        js.load(path)


def test_only_named_members_are_read_and_within_limits(tmp_path):
    made_up(np.zeros(5000), draws=np.zeros((40, 5000))).save(tmp_path / "plain.npz")
    with np.load(tmp_path / "plain.npz") as file:
        np.savez_compressed(path := tmp_path / "packed.npz", **file)
    with zipfile.ZipFile(path, "a") as members:
        members.writestr("spare.npy", b"not an array")
    assert js.load(path).draws.shape == (40, 5000)
    with pytest.raises(ValueError, match="max_bytes"):
        js.load(path, max_bytes=10**6)
    with pytest.raises(ValueError, match="max_depth"):
        js.load(path, max_depth=2)


@dataclasses.dataclass
class NoPytree:
    value: Any

    def __del__(self):
        raise AssertionError("it was built")


@pytest.mark.filterwarnings("error")
def test_a_class_that_is_no_pytree_is_never_built():
    assert Reader({}).rebuild({"record": {"value": 1}, "class": f"{__name__}:NoPytree"}) == (1,)


def test_saving_follows_a_link_and_keeps_permissions(tmp_path):
    (tmp_path / "real").touch(0o600)
    (tmp_path / "link").symlink_to("real")
    made_up(ONE).save(tmp_path / "link")
    assert (tmp_path / "link").is_symlink()
    assert os.stat(tmp_path / "real").st_mode & 0o777 == 0o600
    assert js.load(tmp_path / "real").method == "restore"


@settings(max_examples=200)
@given(place=st.floats(0, 1, exclude_max=True), bit=st.integers(0, 7))
def test_flipped_bit_is_refused_or_harmless(tmp_path_factory, place, bit):
    path, result = tmp_path_factory.getbasetemp() / "flipped.npz", made_up(ONE)
    result.save(path)
    content = bytearray(path.read_bytes())
    content[int(place * len(content))] ^= 1 << bit
    path.write_bytes(content)
    try:
        found = dataclasses.asdict(js.load(path))
    except ValueError as error:
        found = str(error)
    if isinstance(found, str):
        assert "damaged" in found
    else:
        chex.assert_trees_all_equal(found, dataclasses.asdict(result), strict=True)


LEAVES = st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.floats(width=32).map(np.float32)


@given(
    st.recursive(
        LEAVES | st.lists(st.floats()).map(np.array),
        lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner) | st.builds(Pair, inner, inner),
        max_leaves=10,
    )
)
def test_any_nesting_round_trips(value):
    content = archive.Archive.new("result")
    content.header["value"] = Writer(content.arrays).describe(value, "value")
    content = archive.parse(content.to_bytes(), "bytes", "result")
    chex.assert_trees_all_equal(Reader(content.arrays).rebuild(content.header["value"]), value, strict=True)


def test_types_that_npy_cannot_name_round_trip(key, tmp_path):
    loaded = reloaded(made_up(ONE, draws={"half": ONE.astype(jnp.bfloat16), "key": key}), tmp_path)
    chex.assert_trees_all_equal(loaded.draws["half"], ONE.astype(jnp.bfloat16), strict=True)
    assert loaded.draws["key"] == key

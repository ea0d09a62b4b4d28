import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import jaxsamplers as js
from jaxsamplers.base.tracing import trace_function
from jaxsamplers.base.trees import Layout, pytree_dataclass, static

LEAVES = arrays.arrays(np.float32, arrays.array_shapes(min_dims=0, max_side=3), elements=st.integers(-9, 9))
TREES = st.recursive(
    LEAVES,
    lambda inner: st.lists(inner, min_size=1) | st.dictionaries(st.sampled_from("abc"), inner, min_size=1),
    max_leaves=5,
)


@given(TREES)
def test_flattening_round_trips(tree):
    layout = Layout.of(tree)
    vector = layout.flatten(tree)
    assert vector.shape == (layout.size,)
    chex.assert_trees_all_equal(layout.unflatten(vector), tree, strict=True)
    assert hash(layout) == hash(Layout.of(layout.unflatten(vector)))


def test_a_dataclass_traces_its_numbers_and_compiles_in_the_rest():
    @pytree_dataclass
    class Padded:
        first: float
        size: int = static()
        last: float = dataclasses.field(kw_only=True)

    padded = Padded(1.0, 3, last=2.0)
    paths = [(jax.tree_util.keystr(path), leaf) for path, leaf in jax.tree.leaves_with_path(padded)]
    assert paths == [(".first", 1.0), (".last", 2.0)]
    assert vars(jax.tree.map(lambda leaf: -leaf, padded)) == {"first": -1.0, "size": 3, "last": -2.0}
    assert jax.tree.structure(padded) == jax.tree.structure(Padded(5.0, 3, last=6.0))
    assert jax.tree.structure(padded) != jax.tree.structure(Padded(1.0, 4, last=2.0))


def test_classes_with_the_same_fields_never_share_a_trace():
    def of_size(count):
        @pytree_dataclass
        class Filled:
            value: float
            size = count

        return Filled(1.0)

    # Equal structures are confused only where their hashes collide, so this takes a crowd.
    crowd = [of_size(count) for count in range(200)]
    fill = jax.jit(lambda filled: jnp.full(filled.size, filled.value))
    assert [fill.eval_shape(filled).size for filled in crowd] == list(range(200))
    assert jax.tree.structure(crowd[0]) != jax.tree.structure(crowd[1])


def test_positions_of_two_classes_with_as_many_fields_are_told_apart(key):
    draw = jax.jit(lambda law: law.sample(key))
    for name, fields in {"Line": ["slope", "height"], "Flipped": ["height", "slope"]}.items():
        cls = jax.tree_util.register_dataclass(dataclasses.make_dataclass(name, fields))
        law = js.distributions.gaussian({"inner": cls(slope=50.0, height=-50.0)})
        drawn = draw(law)["inner"]
        assert type(drawn) is cls
        np.testing.assert_allclose([drawn.slope, drawn.height], [50, -50], atol=6)


def test_a_function_is_a_new_key_once_its_global_data_changes():
    data = {"array": np.arange(500.0), "number": 1.0}

    def function(x):
        return jax.lax.fori_loop(0, 2, lambda _, total: total + jnp.sum((x - data["array"]) ** 2), data["number"])

    first = trace_function(function, 0.0)
    assert first == trace_function(function, 0.0)
    assert first.footprint == 500
    data["array"] = np.where(np.arange(500) == 250, -1.0, data["array"])
    second = trace_function(function, 0.0)
    data["number"] = 2.0
    assert len({first, second, trace_function(function, 0.0)}) == 3


def test_a_function_is_a_new_key_once_its_results_are_named_anew():
    names = ["slope"]

    def function(x):
        return {names[0]: x}

    first = trace_function(function, 0.0)
    names[0] = "height"
    assert first != trace_function(function, 0.0)

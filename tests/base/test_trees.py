import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from jaxsamplers.base.tracing import pin
from jaxsamplers.base.trees import Layout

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
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), layout.unflatten(vector), tree)
    assert hash(layout) == hash(Layout.of(layout.unflatten(vector)))


def test_a_function_is_a_new_key_once_its_global_data_changes():
    data = {"array": np.arange(500.0), "number": 1.0}

    def function(x):
        return jax.lax.fori_loop(0, 2, lambda _, total: total + jnp.sum((x - data["array"]) ** 2), data["number"])

    first = pin(function, 0.0)
    assert first == pin(function, 0.0)
    assert first.footprint == 500
    data["array"] = np.where(np.arange(500) == 250, -1.0, data["array"])
    second = pin(function, 0.0)
    data["number"] = 2.0
    assert len({first, second, pin(function, 0.0)}) == 3

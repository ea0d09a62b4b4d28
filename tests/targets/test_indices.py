import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsamplers as js
from jaxsamplers.targets.target import make_target
from tests.exact import compilations

POSITION, GROUP = {"effect": np.zeros(3), "other": 0.0}, np.array([1, 2, 3, 2])
READS = {
    "index": lambda x, i: x[i],
    "second axis": lambda x, i: jnp.outer(x, x)[0, i],
    "one entry": lambda x, i: x[i[2]],
    "jit": jax.jit(lambda x, i: jnp.exp(x)[i]),
    "index of an index": lambda x, i: x[jnp.asarray(i)[np.array([2, 0])]],
    "vmap": lambda x, i: jax.vmap(lambda one: x[one])(i),
    "scan": lambda x, i: jax.lax.scan(lambda total, one: (total + x[one], None), 0.0, i)[0],
    "take": lambda x, i: jnp.take(x, i),
    "segment sum": lambda x, i: jax.ops.segment_sum(x[0] * np.ones(4), i, 3),
}


@pytest.mark.parametrize("read", READS.values(), ids=READS)
def test_groups_that_count_from_one_are_refused_by_name(read):
    def logdensity(position, group):
        return read(position["effect"], group).sum()

    make_target(logdensity, POSITION, (GROUP - 1,))
    with pytest.raises(ValueError, match=r"index 3 is out of range .* 3 entries, at .*test_indices.py"):
        make_target(logdensity, POSITION, (GROUP,))
    with pytest.raises(ValueError, match="count from 0"):
        make_target(lambda position: logdensity(position, GROUP), POSITION)


def test_negative_indices_and_fn(key):
    with pytest.raises(ValueError, match=r"index -4 .* made from effect,"):
        make_target(lambda position: position["effect"][-GROUP - 1].sum(), POSITION)
    with pytest.raises(ValueError, match="index 3"):
        js.estimate(key, lambda x: -x @ x, np.zeros(3), fn=lambda x: x[GROUP])


def test_what_is_out_of_range_on_purpose_passes_and_nothing_is_compiled():
    def logdensity(position):
        x, padded = position["effect"], np.array([0, 1, 3])
        parts = (
            x[-GROUP],
            x.at[GROUP].get(mode="clip"),
            x.at[padded].get(mode="fill", fill_value=0),
            x.at[padded].add(1),
        )
        return sum(map(jnp.sum, parts))

    make_target(lambda position: position["other"], POSITION)
    with compilations() as compiled:
        target = make_target(logdensity, POSITION)
    assert compiled == []
    assert target.raw(np.ones(4)) == 15

import jax.numpy as jnp
import numpy as np
import numpyro  # before any part of it: ArviZ 1 loads it lazily, and that part would then be imported twice
import pytest

import jaxsamplers as js


def test_an_event_never_seen_is_warned_of_in_any_form_and_a_constant_is_not(key):
    def fn(x):
        factor = numpyro.distributions.transforms.CorrCholeskyTransform()(x)
        events = {
            "float": 1.0 * (x[0] > 6),
            "narrow": jnp.where(abs(x[0] - 1) < 1e-9, 100, 3),
            "payoff": jnp.maximum(x[0] - 6, 0),
            "stacked": jnp.stack([1e6 * x[0], x[1] < -6]),
        }
        return events | {"constant": 0.0, "factor": factor, "product": factor @ factor.T, "x": jnp.append(x, 1)}

    law = js.distributions.gaussian(np.zeros(3))
    sampler = js.restore.jump(lambda x: -x @ x / 2, js.kernels.rwm(1.0), law, log_constant=2.0)
    with pytest.warns(js.ReliabilityWarning, match=r"^float, narrow, payoff and 1 more had the same value"):
        result = js.run(key, sampler, num_replicates=2000, fn=fn)
    assert len(result.warnings) == 1
    assert result.notes[0].startswith("constant, factor[0")

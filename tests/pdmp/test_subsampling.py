import jax
import numpy as np
import pytest
from scipy import special

import jaxsamplers as js
from tests.exact import MAX_Z, assert_mean, z_scores

RNG = np.random.default_rng(0)
SIGNED = np.column_stack([np.ones(30), RNG.uniform(-1, 1, 30)]) * np.where(RNG.random((30, 1)) < 0.8, 1, -1)
SCALE = np.array([[0.5, 0.0], [0.1, 0.8]])
PROCESSES = {"bps": js.pdmp.bouncy_particle(scale=SCALE), "zigzag": js.pdmp.zigzag(scale=np.diag(SCALE))}


def log_term(beta, row):
    """A logistic regression with so few rows that it is skewed."""
    return jax.nn.log_sigmoid(row @ beta) - beta @ beta / (8 * len(SIGNED))


def moments(beta):
    return beta, beta**2


def exact():
    grid = np.stack(np.meshgrid(*[np.linspace(-7, 7, 201)] * 2), -1).reshape(-1, 2)
    law = special.softmax(special.log_expit(grid @ SIGNED.T).sum(axis=1) - np.sum(grid**2, axis=1) / 8)
    return law @ grid, law @ grid**2


def paths(process, rows=SIGNED, **changes):
    # The centre is well off the mode. A term's Hessian is at most |row|² / 4, and the prior's share.
    options = {"centre": np.array([0.5, 0.5]), "curvature": 0.5 + 1 / 120, "duration": 300, "burn_in": 20} | changes
    return js.pdmp.subsampled(log_term, rows, process, js.distributions.gaussian(np.zeros(2)), **options)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "precision"), [("bps", "float32"), ("zigzag", "float64")], indirect=["precision"])
def test_one_row_at_a_time_gives_exact_moments_unless_the_bound_is_broken(key, name, precision):
    result = js.run(key, paths(PROCESSES[name]), num_replicates=256, fn=moments)
    assert_mean(result, exact(), max_stderr=0.02)
    with pytest.warns(js.ReliabilityWarning, match="Raise curvature"):
        result = js.run(key, paths(PROCESSES[name], curvature=0.05), num_replicates=256, fn=moments)
    assert result.guarantee == "approximate"
    assert z_scores(result, exact()).max() > 2 * MAX_Z


def test_bad_arguments_are_named():
    with pytest.raises(TypeError, match="not Boomerang"):
        paths(js.pdmp.boomerang())
    with pytest.raises(ValueError, match="one leading length"):
        paths(PROCESSES["bps"], rows=(SIGNED, SIGNED[1:]))
    with pytest.raises(ValueError, match="first in row 7"):
        paths(PROCESSES["bps"], rows=np.where(np.arange(30)[:, None] == 7, np.nan, SIGNED))

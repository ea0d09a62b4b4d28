import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsamplers.base.lapack import without_deadlock
from tests.exact import slow_but
from tests.processes import output, python

ROUTINES = {
    "cholesky": jnp.linalg.cholesky,
    "solve": lambda matrix: jnp.linalg.solve(matrix, matrix[0] ** 2),
    "gradient": jax.grad(lambda matrix: jax.scipy.stats.multivariate_normal.logpdf(matrix[0], matrix[1], matrix)),
    "eigh": jnp.linalg.eigh,
    "qr": lambda matrix: jnp.linalg.qr(matrix[:, :25]),
    "svd": jnp.linalg.svd,
}


@pytest.mark.parametrize("name", slow_but(ROUTINES, "solve"))
def test_pieces_give_the_whole_batchs_answer(x64, name):
    rows = np.random.default_rng(0).normal(size=(3, 4, 40, 80))

    def run(threads, rows):
        return without_deadlock(lambda: jax.vmap(jax.vmap(ROUTINES[name]))(rows @ rows.mT), threads)

    assert ["scan" in str(jax.make_jaxpr(run, 0)(threads, rows)) for threads in (1, 64)] == [True, False]
    chex.assert_trees_all_close(*(jax.jit(run, static_argnums=0)(threads, rows) for threads in (1, 64)), atol=1e-10)


TWO_FACTORS = """
import jax, jax.numpy as jnp, numpy as np
from jaxsamplers.base.compiling import compiled

def turn(_, x):
    first, second = (jnp.linalg.cholesky(size * jnp.eye(60) + x[:, None, None] / 60) for size in (2, 3))
    return (first * second).mean((1, 2))

print(compiled(lambda x: jax.lax.fori_loop(0, 500, turn, x))(np.zeros(32)).std() < 1e-6)
"""


@pytest.mark.slow
def test_two_factorisations_at_once_do_not_hang():
    with python("-c", TWO_FACTORS) as process:
        assert output(process).strip() == "True"

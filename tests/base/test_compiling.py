import gc
import weakref

import jax

from jaxsamplers.base import compiling
from jaxsamplers.base.tracing import trace_function
from jaxsamplers.engine.lanes import Job


def apply(job, x):
    return job.fn(x)


def test_a_program_is_freed_with_its_place_in_the_cache():
    job = Job(None, trace_function(lambda x: x + 1, 0.0))
    assert compiling.compiled(apply)(job, 1.0) == 2
    program = weakref.ref(compiling._jitted(apply, "cpu", jax.tree.structure(job), (), False))
    for size in range(compiling._PROGRAMS):
        compiling._jitted(apply, "cpu", jax.tree.structure([0] * size), (), False)
    gc.collect()
    assert program() is None

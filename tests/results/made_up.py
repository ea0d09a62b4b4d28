"""An estimate with no run behind it, for tests of what is done with one."""

import jax
import numpy as np

import jaxsamplers as js


def made_up(mean, **fields):
    rng = np.random.default_rng(0)
    ones = jax.tree.map(np.ones_like, mean)
    defaults = {
        "sd": ones,
        "stderr": ones,
        "ess": ones,
        "log_evidence": -1.25,
        "log_evidence_stderr": 0.01,
        "draws": jax.tree.map(lambda leaf: (leaf + rng.standard_normal((40, *leaf.shape))).astype(np.float32), mean),
        "method": "restore",
        "guarantee": "regenerative",
        "warnings": ("A doubt.",),
        "num_replicates": 10,
        "num_evaluations": 2**40,
        "notes": (),
        "diagnostics": {},
    }
    return js.Estimate(mean=mean, **defaults | fields)

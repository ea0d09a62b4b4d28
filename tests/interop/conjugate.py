"""One model for both libraries: a positive rate, a simplex, a bounded share and a free mean, all conjugate."""

import numpy as np
from scipy import special, stats

from tests.exact import assert_evidence, assert_mean

EVENTS, COUNTS, READING = np.array([3, 5, 4]), np.array([6, 2, 4]), 1.5
# rate ~ Gamma(2, 1), shares ~ Dirichlet(1, 2, 3), chance ~ Uniform(0, 1) with 7 of 10, level ~ N(0, 1).
PRIOR = np.array([1.0, 2.0, 3.0])
MEAN = {"rate": 14 / 4, "twice": 7.0, "shares": (PRIOR + COUNTS) / 18, "chance": 8 / 12, "level": READING / 2}
LOG_EVIDENCE = (
    (special.gammaln(14) - 14 * np.log(4) - special.gammaln(EVENTS + 1).sum())
    + stats.dirichlet_multinomial.logpmf(COUNTS, PRIOR, 12)
    - np.log(11)
    + stats.norm.logpdf(READING, scale=np.sqrt(2))
)


def assert_exact(result):
    assert set(result.mean) == set(MEAN)
    assert_mean(result, MEAN, max_stderr=0.02)
    assert_evidence(result, LOG_EVIDENCE, max_stderr=0.01)
    data = result.to_xarray()
    assert set(data.data_vars) == set(MEAN)
    np.testing.assert_allclose(data["shares"].sum(data["shares"].dims[-1]), 1, rtol=1e-5)
    assert abs(data["rate"].mean() - MEAN["rate"]) < 0.1
    assert "rate" not in result.draws

import numpy as np
import pytest
from scipy import stats

import jaxsamplers as js
from tests.exact import assert_sample_mean

LAW, RESTORE = js.distributions, js.restore
TARGET = js.examples.get("transformed-beta").logdensity
START = LAW.gaussian(0.0, 2.0)
LONG = {"rate_bound": 2.0, "burn_in": 10.0, "duration": 10.0}
SAMPLERS = {
    "jump": lambda: RESTORE.jump(TARGET, js.kernels.hmc(0.5, 3), START, log_constant=0.0),
    "minimal": lambda: RESTORE.minimal(TARGET, START, log_constant=1.0, rate_bound=2.0, floor=0.5),
    "adaptive": lambda: RESTORE.adaptive(TARGET, START, addition_bound=0.5, dominance_time=5.0, **LONG),
    "population": lambda: RESTORE.adaptive_population(TARGET, START, num_chains=16, capacity=256, **LONG),
}
TOURS = 3000


@pytest.mark.parametrize("name", SAMPLERS)
@pytest.mark.slow
def test_tours_are_laid_end_to_end_and_spend_their_time_as_the_target_does(key, name):
    times, positions, tours = RESTORE.record(key, SAMPLERS[name](), num_tours=TOURS)
    gaps, same = np.diff(times), np.diff(tours) == 0
    assert times[0] == 0
    assert np.all(gaps >= 0)
    assert np.all(gaps[~same] == 0)
    assert np.array_equal(np.unique(tours), np.arange(TOURS))
    # A jump process holds a row until the next, and a diffusion's events are a Poisson sample of its path.
    weights, points = (gaps, positions[:-1]) if name == "jump" else (same / 2.0, positions[1:])
    excess = np.bincount(tours[1:], weights * (points**2 - (np.pi**2 - 6) / 3))
    assert_sample_mean(excess.reshape(30, -1).sum(axis=1) / (times[-1] / 30), 0, max_stderr=0.08)
    if name == "jump":
        rates = 1 + stats.norm.pdf(points, scale=np.sqrt(2)) * np.cosh(points / 2) ** 4 * 16 / 6
        assert stats.kstest((gaps * rates)[same], stats.expon.cdf).pvalue > 1e-3
    else:
        assert_sample_mean(np.diff(positions)[same] ** 2 - gaps[same], 0, max_stderr=0.03)


def test_a_path_reports_broken_rates_and_its_cap(key):
    with pytest.warns(js.ReliabilityWarning, match="negative"):
        RESTORE.record(key, RESTORE.minimal(TARGET, START, log_constant=-3.0, rate_bound=2.0), num_tours=50)
    with pytest.raises(js.SamplingError, match="raise max_steps"):
        RESTORE.record(key, SAMPLERS["minimal"](), num_tours=50, max_steps=40)

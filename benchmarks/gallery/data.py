"""Simulated from a fixed seed."""

import numpy as np
from scipy import signal, special

_rng = np.random.default_rng(0)
ROWS, GROUPS = 40, 8
X, NOISE = np.sort(_rng.normal(size=ROWS)), _rng.normal(size=ROWS)
GROUP = np.arange(ROWS) % GROUPS
WIDE = _rng.normal(size=(ROWS, 6))

REAL = 0.5 + X + 0.7 * NOISE
GROUPED = REAL + _rng.normal(size=GROUPS)[GROUP]
SPARSE = 2 * WIDE[:, 0] + NOISE
BINARY = (_rng.random(ROWS) < special.expit(X)).astype(int)
COUNTS = _rng.negative_binomial(3, 3 / (3 + np.exp(1 + X / 2)))
INFLATED = _rng.poisson(4, ROWS) * (_rng.random(ROWS) < 0.7)
GRADES = np.digitize(X + _rng.logistic(size=ROWS), [-0.7, 0.7])
HITS = _rng.binomial(45, _rng.beta(8, 20, 12))
CLUSTERS = NOISE + 5 * (np.arange(ROWS) % 3 == 0)
SERIES = signal.lfilter([1], [1, -0.6], NOISE)
RETURNS = NOISE * np.exp(np.cumsum(0.2 * _rng.normal(size=ROWS)))
DISASTERS = _rng.poisson(np.where(np.arange(ROWS) < 15, 4, 1))
LIFETIMES = np.minimum(_rng.weibull(1.5, ROWS), 1.2)
GAPPY = np.where(np.arange(ROWS) % 10 == 3, np.nan, X)
TIMES = np.linspace(0, 3, 7)
DECAY = np.exp(-0.8 * TIMES[1:]) + 0.05 * NOISE[:6]
SIGHTINGS = _rng.binomial(1, 0.6 * (_rng.random((ROWS, 1)) < special.expit(0.5 + X[:, None])), (ROWS, 3))
REGIMES = 0.7 * NOISE + 3 * (np.arange(ROWS) // 8 % 2)
BORDERS = np.roll(np.eye(GROUPS, dtype=int), 1, 0) + np.roll(np.eye(GROUPS, dtype=int), -1, 0)
CASES = _rng.poisson(5 * np.exp(np.sin(np.arange(GROUPS))))

COUNTIES = ["Avon", "Bute", "Cork", "Down", "Essex", "Fife", "Gwent", "Hants"]
DAYS = np.datetime64("2024-01-01") + np.arange(ROWS)

"""Samplers that count their events, so that one process can be given the budget that a pair spent.

Each replicate records its own estimate of the first coordinate's mean and mean square, under "x" and "x²".
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxsamplers.base import random
from jaxsamplers.base.trees import pytree_dataclass
from jaxsamplers.engine.sampler import Sampler


@pytree_dataclass
class _Metered(Sampler):
    inner: Sampler

    stride = 16
    cpu_lanes = 32

    def _sums(self, info):
        first = jax.vmap(self.position)(info.point)[:, 0]
        return jnp.stack([jnp.sum(info.weight * first**power) for power in range(3)])

    def position(self, point):
        return self.inner.position(point)

    @property
    def footprint(self):
        return self.inner.footprint

    @property
    def max_steps(self):
        return self.inner.max_steps

    def check(self, sums):
        self.inner.check(sums)

    def conclude(self, harvest):
        verdict = self.inner.conclude(harvest)
        if verdict.guarantee == "approximate":
            raise RuntimeError(f"a bound that should be exact was broken: {verdict.warnings}")
        return dataclasses.replace(verdict, diagnostics={**verdict.diagnostics, **harvest.records})


@pytree_dataclass
class MeteredPair(_Metered):
    """Records the events of both processes until they meet as "apart", and those of the one after as "together"."""

    def init(self, key):
        return self.inner.init(key), jnp.zeros(2), jnp.zeros(3)

    def step(self, key, state):
        before, events, sums = state
        after, info = self.inner.step(key, before)
        events += info.counters["events"] * jnp.stack([~before.met, before.met])
        sums += self._sums(info)
        records = {**info.records, "apart": events[0], "together": events[1], "x": sums[1], "x²": sums[2]}
        return (after, events, sums), info._replace(records=records)


@pytree_dataclass
class BudgetedPath(_Metered):
    """A process that takes the budget of a pair picked at random: it discards `apart` events, then averages.

    The average is over at least one segment. The inner sampler has no burn-in, and its duration only sets the cap.
    """

    apart: Any
    together: Any

    def init(self, key):
        start_key, pick_key = random.split(key)
        pick = jax.random.randint(pick_key, (), 0, len(self.apart))
        left = jnp.stack([self.apart[pick], self.apart[pick] + jnp.maximum(self.together[pick], 1)])
        return self.inner.init(start_key), left, jnp.zeros(3)

    def step(self, key, state):
        before, left, sums = state
        after, info = self.inner.step(key, before)
        info = info._replace(weight=info.weight * (left[0] <= 0))
        left, sums = left - info.counters["events"], sums + self._sums(info)
        records = {"x": sums[1] / sums[0], "x²": sums[2] / sums[0]}
        return (after, left, sums), info._replace(done=left[1] <= 0, records=records)

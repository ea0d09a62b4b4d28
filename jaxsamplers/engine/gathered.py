"""What a set of finished replicates has given: the unit that hosts exchange and checkpoints hold."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsamplers.engine import draws
from jaxsamplers.engine.hardware.hosts import Hosts
from jaxsamplers.engine.lanes import LaneBuffers
from jaxsamplers.engine.sampler import Harvest
from jaxsamplers.results import archive
from jaxsamplers.results.archive import Archive
from jaxsamplers.results.structure import Reader, Writer
from jaxsamplers.results.sums import DRIFT, DRIFT_SQUARED, Sums


class Gathered(NamedTuple):
    sums: Sums
    stores: LaneBuffers  # of `Store`s, whose items are never None

    def merge(self, other: "Gathered") -> "Gathered":
        stores = (mine.add(theirs.items) for mine, theirs in zip(self.stores, other.stores, strict=True))
        return Gathered(self.sums.merge(other.sums), LaneBuffers(*stores))

    def harvest(self) -> Harvest:
        heaviest, records = (store.in_order() for store in self.stores[1:])
        return Harvest(
            self.sums,
            *draws.equalise(self.stores.draws),
            heaviest.priority.astype(np.float64),
            {name: value.astype(np.float64) for name, value in records.payload.items()},
        )

    def written_over(self, base: Archive) -> Archive:
        """A copy of `base` with this added. Stores are plain lists of arrays, as the reader knows their structure."""
        arrays = dict(base.arrays)
        fields = {field.name: getattr(self.sums, field.name) for field in dataclasses.fields(self.sums)}
        stores = {name: jax.tree.leaves(store.items) for name, store in self.stores._asdict().items()}
        header = {
            "replicates": self.sums.replicates,
            "num_draws": max(self.stores.draws.capacity - 1, 0),
            "sums": Writer(arrays).describe(fields, "sums"),
            "stores": Writer(arrays).describe(stores, "stores"),
        }
        return Archive(base.header | header, arrays)

    def read_like(self, saved: Archive) -> "Gathered":
        """The inverse, for the same job as this one's. The stores take this one's capacities."""
        reader = Reader(saved.arrays)
        sums, leaves = Sums(**reader.rebuild(saved.header["sums"])), reader.rebuild(saved.header["stores"])
        # A file from before a sampler kept drifts has none. They are then tested on the later replicates alone.
        drifts = {name: 0.0 for name in self.sums.counters if name.startswith((DRIFT, DRIFT_SQUARED))}
        sums = dataclasses.replace(sums, counters=drifts | sums.counters)
        if _outline(sums) != _outline(self.sums):
            raise ValueError("its sums are not those that this sampler keeps")
        stores = []
        for name, store in self.stores._asdict().items():
            items = jax.tree.unflatten(jax.tree.structure(store.items), leaves[name])
            stores.append(store._replace(items=jax.tree.map(lambda leaf: leaf[:0], store.items)).add(items))
        return Gathered(sums, LaneBuffers(*stores))

    def pooled(self, hosts: Hosts) -> "Gathered":
        """Every process's, merged in their order so that all get the same bits."""
        if hosts.count == 1:
            return self
        messages = hosts.gather(self.written_over(Archive.new("checkpoint")).to_bytes())
        merged, *rest = (self.read_like(archive.parse(message, "a message", "checkpoint")) for message in messages)
        for other in rest:
            merged = merged.merge(other)
        return merged


def _outline(sums: Sums) -> tuple[Any, ...]:
    return sums.total.shape, set(sums.counters), set(sums.maxima)

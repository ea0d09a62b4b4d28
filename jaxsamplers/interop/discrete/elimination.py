"""Variable elimination (Dechter 1999) over tables of log-density, with many variables summed out at once.

Every table lies in one flat vector. A round takes variables that share no table, and of which none costs much more than
the cheapest. So mixture labels take one round, and a chain of length n about log2(n). The plan is made on the host.
"""

import collections
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

MOST_CELLS = 2**25  # that one evaluation may read


class Table(NamedTuple):
    """Its cell at the values x of its variables is `offset + sum(strides[v] * x[v])`."""

    offset: int
    strides: dict[int, int]


class Step(NamedTuple):
    """Variables whose sums have one shape. The last axis of each array runs over them."""

    variables: np.ndarray
    neighbours: np.ndarray  # the other variables in their tables
    cells: np.ndarray  # to add, over (table, own value, each neighbour's value, variable). -1 stands for no table.


class TooLargeError(Exception):
    """Its argument is one of the variables that cannot be summed out."""


def plan(tables: Sequence[Table], sizes: Sequence[int], length: int) -> list[list[Step]]:
    """Rounds of steps. `length` is that of the vector, to which each step appends its sums."""
    holding: dict[int, dict[int, Table]] = {variable: {} for variable in range(len(sizes))}

    def add(table: Table) -> None:
        for variable in table.strides:
            holding[variable][table.offset] = table

    for table in tables:
        add(table)
    rounds, spent = [], 0
    while holding:  # Each round removes at least one variable.
        around = {v: {other for table in held.values() for other in table.strides} - {v} for v, held in holding.items()}
        costs = {v: sum(math.log(sizes[other]) for other in (v, *others)) for v, others in around.items()}
        least, groups = min(costs.values()), collections.defaultdict(list)
        taken: set[int] = set()
        for variable in sorted(costs, key=costs.__getitem__):
            if costs[variable] <= least + math.log(sizes[variable]) + 1e-9 and taken.isdisjoint(around[variable]):
                taken.add(variable)
                members = (variable, *sorted(around[variable], key=lambda other: (sizes[other], other)))
                count = len(held := holding.pop(variable))
                padded = count if count <= 4 else 1 << (count - 1).bit_length()
                groups[padded, tuple(sizes[member] for member in members)].append((members, list(held.values())))
                for table in held.values():
                    for other in table.strides.keys() - {variable}:
                        del holding[other][table.offset]
        steps = []
        for (count, shape), group in groups.items():
            if (spent := spent + max(count, 1) * math.prod(shape) * len(group)) > MOST_CELLS:
                raise TooLargeError(group[0][0][0])
            steps.append(_step(group, count, shape))
            strides = [len(group) * math.prod(shape[axis + 1 :]) for axis in range(1, len(shape))]
            for place, (members, _) in enumerate(group):
                add(Table(length + place, dict(zip(members[1:], strides, strict=True))))
            length += len(group) * math.prod(shape[1:])
        rounds.append(steps)
    return rounds


def _step(group: list[tuple[tuple[int, ...], list[Table]]], count: int, shape: tuple[int, ...]) -> Step:
    offsets, strides = np.full((count, len(group)), -1), np.zeros((len(shape), count, len(group)), int)
    for place, (members, tables) in enumerate(group):
        for rank, table in enumerate(tables):
            offsets[rank, place] = table.offset
            strides[:, rank, place] = [table.strides.get(member, 0) for member in members]
    cells = offsets + np.tensordot(np.indices(shape), strides, (0, 0))
    variables = np.array([members for members, _ in group], np.int32).T
    return Step(variables[0], variables[1:], np.moveaxis(cells, -2, 0).astype(np.int32))


def _joint(vector: Any, cells: np.ndarray) -> Any:
    """The sum of each variable's tables. NaN, as from inf - inf at an impossible value, counts as zero density."""
    if cells.size and cells.flat[0] >= 0 and np.all(np.diff(cells.ravel()) == 1):
        read = vector[cells.flat[0] : cells.flat[-1] + 1].reshape(cells.shape)
    else:
        read = (jnp.append(vector, 0) if (cells < 0).any() else vector)[cells]
    total = read.sum(axis=0)
    return jnp.where(jnp.isnan(total), -jnp.inf, total)


def _log_sum(values: Any) -> Any:
    """Over the first axis. Its gradient is 0, and not NaN, where every value is -inf."""
    top = jax.lax.stop_gradient(values).max(axis=0)
    total = jnp.exp(values - jnp.where(possible := top > -jnp.inf, top, 0)).sum(axis=0)
    return top + jnp.log(jnp.where(possible, total, 1))


def forward(rounds: list[list[Step]], vector: Any) -> tuple[Any, list[Any]]:
    """The log of the sum over all values of the variables, and the joint table of each step."""
    total, joints = 0.0, []
    for steps in rounds:
        joints += (tables := [_joint(vector, step.cells) for step in steps])
        sums = list(map(_log_sum, tables))
        total += sum(found.sum() for found in sums if found.ndim == 1)
        vector = jnp.concatenate([vector, *(found.ravel() for found in sums)])
    return total, joints


def backward(rounds: list[list[Step]], joints: list[Any], key: jax.Array) -> Any:
    """One draw of all the variables, each given those that were summed out after it."""
    steps = [step for steps in rounds for step in steps]
    count = sum(len(step.variables) for step in steps)
    values, uniform = jnp.zeros(count, np.int32), jax.random.uniform(key, (count,))
    for step, joint in reversed(list(zip(steps, joints, strict=True))):
        logs = jnp.moveaxis(joint, 0, -1)[(*values[step.neighbours], np.arange(len(step.variables)))]
        sums = jnp.cumsum(jnp.exp(logs - logs.max(axis=1, keepdims=True)), axis=1)
        drawn = jnp.argmax(sums >= (1 - uniform[step.variables, None]) * sums[:, -1:], axis=1)
        values = values.at[step.variables].set(drawn.astype(np.int32))
    return values

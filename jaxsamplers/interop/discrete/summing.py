"""The log-density of the continuous variables alone, and draws of the discrete ones given those.

Entries that share a term get different colours, and all the entries of one colour take the same value. The joint
log-density at every combination of the colours' values then holds each term's whole table: K evaluations for any
number of labels with K values, and K² for a Markov chain.
"""

import collections
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsamplers.base import checks, constants, jaxprs
from jaxsamplers.base.tracing import depends, trace_function
from jaxsamplers.interop.discrete import elimination, factors, scopes
from jaxsamplers.interop.discrete.elimination import MOST_CELLS, Table, TooLargeError
from jaxsamplers.results.parameters import Sites

_WIDENINGS = 8  # of supports that other discrete variables bound
#: At an impossible value these may have an infinite slope, which its weight of 0 would turn into NaN.
_SINGULAR = frozenset(["div", "lgamma", "log", "log1p", "pow", "rsqrt", "sqrt", "xlog1py", "xlogy"])


class _Plan(NamedTuple):
    program: Any
    factors: factors.Factors
    groups: list[list[tuple[int, tuple[int, ...]]]]  # terms with like scopes, and the axes to sum each over first
    settings: np.ndarray  # a row of every entry's value, for each combination of the colours' values
    lows: np.ndarray  # each entry's least value
    rounds: list[list[elimination.Step]]


@dataclasses.dataclass(frozen=True, eq=False)
class Summed:
    """Both functions take a position and the discrete variables, which are shaped like `blanks`."""

    joint: Callable[[Sites, Sites], Any]
    bounds: Callable[[Sites, Sites], dict[str, tuple[Any, Any]]]  # the least and the greatest values of each
    blanks: Sites
    _plans: dict[str, _Plan] = dataclasses.field(default_factory=dict)

    def logdensity(self, position: Sites) -> Any:
        plan, rest, vector = self._tables(position)
        return rest + elimination.forward(plan.rounds, vector)[0]

    def draw(self, position: Sites, key: jax.Array) -> Sites:
        """An exact joint draw, given the position and the data."""
        plan, _, vector = self._tables(position)
        return self._named(
            plan.lows + elimination.backward(plan.rounds, elimination.forward(plan.rounds, vector)[1], key)
        )

    def _named(self, entries: Any) -> Sites:
        leaves = jax.tree.leaves(self.blanks)
        ends = np.cumsum([leaf.size for leaf in leaves])
        kinds = [jax.dtypes.canonicalize_dtype(leaf.dtype) for leaf in leaves]
        parts = [entries[end - leaf.size : end].reshape(leaf.shape) for leaf, end in zip(leaves, ends, strict=True)]
        return {name: part.astype(kind) for name, part, kind in zip(sorted(self.blanks), parts, kinds, strict=True)}

    def _tables(self, position: Sites) -> tuple[_Plan, Any, Any]:
        position = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), position)
        plan = self._planned(position)

        def at(setting: Any) -> tuple[Any, list[Any]]:
            rest, terms = factors.evaluate(
                plan.program, plan.factors, jax.tree.leaves((position, self._named(setting)))
            )
            return rest, [sum(terms[index].sum(axes).ravel() for index, axes in group) for group in plan.groups]

        rest, groups = jax.vmap(at)(plan.settings)
        return plan, rest[0], jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, groups)])

    def _planned(self, position: Sites) -> _Plan:
        """The model is traced each time, since its data may have changed. The last plan is kept for each precision."""
        joint = jaxprs.frozen(self.joint, position, self.blanks)
        key = trace_function(joint, position, self.blanks).digest
        if key not in self._plans or checks.is_traced(self._plans[key].program.consts):  # those are an old trace's
            for old in list(self._plans)[:-1]:
                del self._plans[old]
            try:
                self._plans[key] = self._plan(jaxprs.traced(joint, position, self.blanks)[0], position)
            except TooLargeError as error:
                names = [name for name in sorted(self.blanks) for _ in range(self.blanks[name].size)]
                raise ValueError(
                    f"the discrete variable {names[error.args[0]]} has too many joint values to sum out: its entries, "
                    f"and any that enter a term with them, would need tables of over {MOST_CELLS:,} numbers at each "
                    "evaluation. Give it a continuous prior, such as a horseshoe in place of indicators."
                ) from None
        return self._plans[key]

    def _plan(self, program: Any, position: Sites) -> _Plan:
        program = factors.inlined(program)
        count = sum(leaf.size for leaf in self.blanks.values())
        sets, numbers = scopes.Scopes(count), np.arange(1, count + 1, dtype=np.int32)
        inputs = [scopes.Value()] * len(jax.tree.leaves(position))
        for blank in jax.tree.leaves(self._named(np.zeros(count))):
            inputs.append(scopes.Value(numbers[: blank.size].reshape(blank.shape), constants.of(blank)))
            numbers = numbers[blank.size :]
        found = factors.find(program, inputs, sets)

        groups, arrays = collections.defaultdict(list), {}
        for index, array in enumerate(found.terms.values()):
            axes = tuple(axis for axis in range(array.ndim) if not np.diff(array, axis=axis).any())
            kept = array.max(axes, initial=0).ravel()
            groups[kept.tobytes()].append((index, axes))
            arrays[kept.tobytes()] = kept
        used = [sets.sets[number] for number in np.unique(np.concatenate([[0], *arrays.values()]))]
        width = max(count, *(math.prod(v.aval.shape) for equation in program.eqns for v in equation.outvars))
        lows, sizes, strides, settings = self._supports(position, used, width)

        tables, length, unscoped = [], 0, count  # An extra variable, with one value, holds the elements with no scope.
        for array in arrays.values():
            for place, number in enumerate(array.tolist()):
                steps = {entry: strides[entry] * len(array) for entry in sets.sets[number]}
                tables.append(Table(length + place, steps or {unscoped: 0}))
            length += len(settings) * len(array)
        extra = [1] * any(not array.all() for array in arrays.values())
        rounds = elimination.plan(tables, sizes.tolist() + extra, length)
        program = jaxprs.rewritten(program, _with_finite_slopes)
        return _Plan(program, found, list(groups.values()), settings, np.append(lows, extra).astype(np.int32), rounds)

    def _supports(self, position: Sites, used: list[tuple[int, ...]], width: int) -> tuple[Any, ...]:
        """Each entry's least value, its number of values and its colour's stride, and the settings.

        One variable may bound another, so the ranges grow until they hold the bounds at every setting.
        """

        def ends(position: Sites, values: Sites) -> Sites:
            pairs = self.bounds(position, values).items()
            return {name: jnp.array([jnp.min(low), jnp.max(high)], float) for name, (low, high) in pairs}

        origin = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), position)
        for name in depends(lambda position: ends(position, self.blanks), origin):
            raise ValueError(
                f"the support of the discrete variable {name} depends on a continuous one: bound it by a number"
            )
        names = sorted(self.blanks)
        counts = [self.blanks[name].size for name in names]
        settings = np.zeros((1, sum(counts)), np.int32)
        function = jaxprs.as_function(*jaxprs.traced(lambda setting: ends(origin, self._named(setting)), settings[0]))

        def ranges(settings: np.ndarray) -> np.ndarray:
            with jax.core.eval_context():
                found = np.array(jax.tree.leaves(jax.vmap(function)(settings)))
            for name, rows in zip(names, found, strict=True):
                if not np.isfinite(rows).all():
                    raise ValueError(
                        f"the discrete latent variable {name} has no known finite support, so it cannot be summed out. "
                        "Truncate its distribution at a value that it will not reach, or sum over it in a factor or a "
                        "potential."
                    )
            return np.array([np.ceil(found[..., 0].min(axis=1)), np.floor(found[..., 1].max(axis=1))], int)

        held = ranges(settings)
        for _ in range(_WIDENINGS):
            lows, highs = np.repeat(held, counts, axis=1)
            sizes = np.maximum(highs - lows + 1, 1)
            strides, digits = _coloured(used, sizes, width)
            low, high = ranges(settings := (lows + digits).astype(np.int32))
            if np.all(low >= held[0]) and np.all(high <= held[1]):
                return lows, sizes, strides, settings
            held = np.array([np.minimum(low, held[0]), np.maximum(high, held[1])])
        raise TooLargeError(int(sizes.argmax()))


def _coloured(used: list[tuple[int, ...]], sizes: np.ndarray, width: int) -> tuple[list[int], np.ndarray]:
    """Each entry's stride among the combinations of the colours' values, and its value in each. Colouring is greedy."""
    neighbours: list[set[int]] = [set() for _ in sizes]
    for entries in used:
        if len(entries) > scopes.WIDEST:
            raise TooLargeError(entries[0])
        for entry in entries:
            neighbours[entry].update(entries)
    colours = np.full(len(sizes), -1)
    shape: list[int] = []
    for entry in np.argsort(-sizes, kind="stable").tolist():
        taken = {colours[other] for other in neighbours[entry]}
        colours[entry] = next(colour for colour in range(len(shape) + 1) if colour not in taken)
        if colours[entry] == len(shape):
            shape.append(int(sizes[entry]))
            if math.prod(shape) * width > MOST_CELLS:
                raise TooLargeError(entry)
    strides = np.array([math.prod(shape[colour + 1 :]) for colour in range(len(shape))])[colours]
    digits = np.arange(math.prod(shape))[:, None] // strides % np.array(shape)[colours]
    return strides.tolist(), np.minimum(digits, sizes - 1)


def _with_finite_slopes(equation: Any) -> Any:
    if jaxprs.name_of(equation) not in _SINGULAR or not jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating):
        return None

    def plain(*operands: Any) -> Any:
        return jaxprs.bind(equation, *operands)[0]

    function = jax.custom_jvp(plain)

    @functools.partial(function.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        result = function(*primals)
        total = jnp.zeros_like(result)
        for at, tangent in enumerate(tangents):
            if not isinstance(tangent, jax.custom_derivatives.SymbolicZero):
                moved = functools.partial(lambda at, x: plain(*primals[:at], x, *primals[at + 1 :]), at)
                slope = jax.jvp(moved, (primals[at],), (jnp.ones_like(primals[at]),))[1]
                total += tangent * jnp.where(jnp.isfinite(slope), slope, 0)
        return result, total

    return jaxprs.calling(equation, function)

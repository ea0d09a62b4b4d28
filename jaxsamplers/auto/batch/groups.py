"""Data sets that share a compiled program: those of one shape, or those whose rows are padded to one number."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxsamplers.auto.batch.datasets import DataSets
from jaxsamplers.auto.batch.model import StructureError, Subject
from jaxsamplers.base.compiling import compiled
from jaxsamplers.base.names import flat
from jaxsamplers.base.trees import PyTree, as_float, float_dtype
from jaxsamplers.targets import padding
from jaxsamplers.targets.family import Family, Functions

#: Padding of this many numbers, over all the data sets, takes about as long to run as another size does to compile.
_WASTE = 400_000
#: What a model raises if it needs its data's values as it is traced.
_UNTRACEABLE = (jax.errors.JAXTypeError, jax.errors.JAXIndexError, NotImplementedError)


@dataclasses.dataclass(frozen=True)
class Group:
    """On the device, one data set is a list of its traced leaves and then the number of rows of padding."""

    subject: Subject
    datasets: DataSets
    members: np.ndarray
    rows: np.ndarray | None = None  # of every data set, if these are padded
    _families: dict[Any, Family] = dataclasses.field(default_factory=dict, init=False)

    @property
    def size(self) -> int:
        return 0 if self.rows is None else int(self.rows[self.members].max())

    @functools.cached_property
    def _sizes(self) -> dict[int, Callable[[int], int]]:
        """The leaves that are Python's integers and could be sizes, each as a function of the number of rows."""
        found: dict[int, Callable[[int], int]] = {}
        for index in np.flatnonzero(self.datasets.whole).tolist():
            column = self.datasets.columns[index]
            if self.rows is not None and np.array_equal(column, self.rows):
                found[index] = lambda rows: rows
            elif np.ptp(column[self.members]) == 0:
                found[index] = functools.partial(lambda value, rows: value, int(column[self.members[0]]))
        return found

    def _padded(self, index: int, leaf: np.ndarray, rows: int) -> np.ndarray:
        """The last row is repeated, so that the model is finite on the padding too."""
        widths = [
            (0, rows - size if varies else 0) for size, varies in zip(leaf.shape, self._varying[index], strict=True)
        ]
        return leaf if self.rows is None else np.pad(leaf, widths, "edge")

    @functools.cached_property
    def _varying(self) -> list[np.ndarray]:
        return [np.ptp(shapes, axis=0) > 0 for shapes in self.datasets.shapes]

    @property
    def _traced(self) -> list[int]:
        return [index for index in range(len(self.datasets.columns)) if index not in self._sizes]

    def take(self, members: np.ndarray) -> list[np.ndarray]:
        """Their data, with a leading axis, in the precision in which they were given."""
        leaves = []
        for index in self._traced:
            if isinstance(column := self.datasets.columns[index], list):
                size = self.size
                leaves.append(np.array([self._padded(index, column[member], size) for member in members]))
            else:
                leaves.append(column[members])
        spare = np.zeros(len(members)) if self.rows is None else self.size - self.rows[members]
        return [*leaves, spare.astype(np.int32)]

    def one(self, member: int) -> list[np.ndarray]:
        """One data set's, in the working precision."""
        return [leaf[0] for leaf in working(self.take(np.array([member])))]

    def _rebuilt(self, leaves: list[Any], rows: int) -> PyTree:
        parts = {index: size(rows) for index, size in self._sizes.items()}
        parts |= dict(zip(self._traced, leaves, strict=True))
        return self.datasets.structure.unflatten(parts[index] for index in sorted(parts))

    def on_leaves(self, function: Callable[[PyTree, PyTree], PyTree]) -> Callable[[PyTree, list[Any]], PyTree]:
        def on(rows: int) -> Callable[[PyTree, list[Any]], PyTree]:
            return lambda position, leaves: function(position, self._rebuilt(leaves[:-1], rows))

        def without_padding(position: PyTree, leaves: list[Any]) -> PyTree:
            pairs = zip(self._traced, leaves, strict=False)
            grown = [
                jax.ShapeDtypeStruct(
                    np.add(leaf.shape, self._varying[index], dtype=int, casting="unsafe").tolist(), leaf.dtype
                )
                for index, leaf in pairs
            ]
            longer = on(self.size + 1), (position, [*grown, leaves[-1]])
            return padding.masked(on(self.size), (position, leaves), *longer, leaves[-1])

        return on(0) if self.rows is None else without_padding

    def family(self) -> Family:
        """In the precision of the moment."""
        if float_dtype() not in self._families:
            functions = Functions(*(part and self.on_leaves(part) for part in self.subject.functions))  # type: ignore[arg-type]
            first = self.one(self.members[0])
            self._families[float_dtype()] = Family.of(functions, jax.tree.map(as_float, self.subject.position), first)
        return self._families[float_dtype()]


def working(leaves: list[np.ndarray]) -> list[np.ndarray]:
    """Real numbers in the working precision, and integers as JAX holds them."""
    return [
        leaf.astype(float_dtype() if leaf.dtype.kind == "f" else jax.dtypes.canonicalize_dtype(leaf.dtype))
        for leaf in leaves
    ]


def _outputs(family: Family, position: PyTree, data: list[Any]) -> PyTree:
    return [function(position, data) for function in (family.logdensity, family.fn) if function is not None]


def _padding_holds(group: Group) -> bool:
    """Whether the masked functions equal the model's own, for the shortest data set and a middling one."""
    assert group.rows is not None
    order = group.members[np.argsort(group.rows[group.members])]
    layout, rng = group.subject.layout, np.random.default_rng(0)
    start = layout.flatten(group.subject.position)
    positions = [layout.unflatten(as_float(start + scale * rng.standard_normal(len(start)))) for scale in (0, 0.1, 1)]

    def outputs(some: Group, member: int) -> np.ndarray:
        data = some.one(member)
        return np.array([flat(compiled(_outputs, hasty=True)(some.family(), position, data)) for position in positions])

    # A data set that has no finite value anywhere would agree whatever the masks did.
    order = np.array([member for member in order if not group.datasets.holding_nan(member)] or order)
    for member in order[np.unique([0, len(order) // 2])]:
        ours, exact = outputs(group, member), outputs(Group(group.subject, group.datasets, np.array([member])), member)
        tolerance = 100 * float(np.finfo(float_dtype()).eps)
        if not (np.isfinite(exact[:, 0]).any() and np.allclose(ours, exact, tolerance, 10 * tolerance, equal_nan=True)):
            return False
    return True


def _rows(datasets: DataSets) -> np.ndarray | None:
    """The length of each data set's rows, if that is all that their shapes differ in."""
    lengths = np.hstack([shapes[:, np.ptp(shapes, axis=0) > 0] for shapes in datasets.shapes])
    return lengths[:, 0] if lengths.size and np.all(lengths == lengths[:, :1]) else None


def _by_size(members: np.ndarray, rows: np.ndarray, width: float) -> Iterator[np.ndarray]:
    """`members` are in order of their rows. They are cut wherever that saves more than it costs to compile."""
    savings = np.arange(1, len(members) + 1) * (rows[members[-1]] - rows[members]) * width
    if savings.max() > _WASTE:
        cut = int(savings.argmax()) + 1
        yield from _by_size(members[:cut], rows, width)
        yield from _by_size(members[cut:], rows, width)
    else:
        yield np.sort(members)


def _by_shape(subject: Subject, datasets: DataSets, members: np.ndarray) -> list[Group]:
    labels = np.unique(np.hstack([shapes[members] for shapes in datasets.shapes]), axis=0, return_inverse=True)[1]
    return [Group(subject, datasets, members[labels.ravel() == label]) for label in np.unique(labels)]


def _is_about_tracing(error: Exception) -> bool:
    return isinstance(error, _UNTRACEABLE) or (
        isinstance(error, TypeError | ValueError) and "trace" in str(error).lower()
    )


def untraceable(group: Group) -> str | None:
    """Why the model cannot take these data as traced arguments, if it cannot."""
    try:
        group.family()
    except Exception as error:
        if not _is_about_tracing(error):
            raise
        return str(error).splitlines()[0]
    return None


def divide(subject: Subject, datasets: DataSets) -> list[Group]:
    everyone = np.arange(len(datasets))
    if not any(isinstance(column, list) for column in datasets.columns):
        return [Group(subject, datasets, everyone)]
    if (rows := _rows(datasets)) is None:
        return _by_shape(subject, datasets, everyone)
    order, longest = everyone[np.argsort(rows, kind="stable")], rows.argmax()
    width = sum(column[longest].size for column in datasets.columns if isinstance(column, list)) / rows.max()
    groups = _by_shape(subject, datasets, everyone[rows == 0]) if rows.min() == 0 else []
    for members in _by_size(order[rows[order] > 0], rows, width):
        group = Group(subject, datasets, members, rows)
        try:
            holds = np.ptp(rows[members]) > 0 and not untraceable(group) and _padding_holds(group)
        except padding.UnpaddableError:
            holds = False
        groups += [group] if holds else _by_shape(subject, datasets, members)
    return groups


def _value_shapes(subject: Subject, datasets: DataSets, index: int) -> PyTree:
    """The data are traced if they can be, so that one whose values the model refuses does not stop the others."""
    group, fn = Group(subject, datasets, np.array([index])), subject.functions.fn
    assert fn is not None
    try:
        return jax.eval_shape(group.on_leaves(fn), subject.position, group.one(index))
    except Exception as error:
        if not _is_about_tracing(error):
            raise
    return jax.eval_shape(lambda at: subject.alone(datasets[index])["fn"](at), subject.position)


def with_common_values(subject: Subject, datasets: DataSets) -> tuple[Subject, PyTree]:
    """The subject without those of a model's variables whose shapes follow the data's, and the shapes of the rest."""
    extremes = {0, *(int(end) for part in np.hstack(datasets.shapes).T for end in (part.argmin(), part.argmax()))}
    if subject.fn is None:
        return subject, subject.position
    shapes = [_value_shapes(subject, datasets, index) for index in sorted(extremes)]
    if not subject.labels:
        return subject, shapes[0]
    if any(set(each) != set(shapes[0]) for each in shapes):
        raise StructureError("every data set must give the model the same deterministic variables")
    dropped = tuple(name for name in shapes[0] if len({each[name].shape for each in shapes}) > 1)
    return dataclasses.replace(subject, dropped=dropped), {n: v for n, v in shapes[0].items() if n not in dropped}

"""What the pictures share: axes, colours, and picking coordinates out of a pytree."""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxsamplers.base import checks
from jaxsamplers.base.names import element_names
from jaxsamplers.base.trees import PyTree
from jaxsamplers.results import listing
from jaxsamplers.results.extras import need

#: A coordinate is its place in the flattened position, or its name in a summary, such as "rate[2]".
Coordinate: TypeAlias = int | str

_MOST_NAMED = 100  # of the elements of `var_names` in one picture, whose title says if there are more
MAIN, ACCENT, THIRD, INK = "#2b6ca3", "#d95f02", "#1b9e77", "#222222"


def panels(axes: Any, count: int = 1, size: tuple[float, float] = (7.0, 3.6)) -> np.ndarray:
    """`count` axes in a flat array: those given, or new ones of this size each."""
    if axes is not None:
        given = np.ravel(np.asarray(axes, object))
        if len(given) < count:
            raise ValueError(f"this picture needs {count} axes, but was given {len(given)}")
        return given[:count]
    pyplot = need("matplotlib.pyplot", "plots", "jaxsamplers.plots")
    rows = math.ceil(count / 4)
    across = math.ceil(count / rows)
    figure = pyplot.figure(figsize=(size[0] * across, size[1] * rows), layout="constrained")
    made = np.array([figure.add_subplot(rows, across, index + 1) for index in range(count)])
    for panel in made:
        panel.spines[["top", "right"]].set_visible(False)
    return made


def legend(ax: Any) -> None:
    """In a row above the axes, where it hides nothing."""
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False, borderaxespad=0.2, fontsize="small")


def columns(tree: PyTree, leading: int = 1) -> tuple[np.ndarray, list[str]]:
    """The coordinates of a pytree on one last axis, after its `leading` ones, and their names."""
    leaves = [np.asarray(leaf, np.float64) for leaf in jax.tree.leaves(tree)]
    if not leaves or any(leaf.ndim < leading for leaf in leaves) or not len(leaves[0]):
        raise ValueError(f"there is nothing to draw: it needs at least one row, of arrays with {leading} leading axes")
    names = element_names(jax.tree.map(lambda leaf: np.asarray(leaf)[(0,) * leading], tree))
    return np.concatenate([leaf.reshape(*leaf.shape[:leading], -1) for leaf in leaves], axis=-1), names


def pick(
    names: list[str], wanted: Coordinate | Sequence[Coordinate], most: int | None = None, aliases: Sequence[str] = ()
) -> list[int]:
    """The places of some coordinates. The name of an array stands for all of its elements."""
    chosen = []
    for one in [wanted] if np.ndim(wanted) == 0 or isinstance(wanted, str) else list(wanted):  # type: ignore[arg-type]
        if not isinstance(one, str):
            chosen.append(checks.count("a coordinate", one, 0, len(names) - 1))
            continue
        found = [index for index, name in enumerate(names) if name == one or name.startswith((f"{one}[", f"{one}."))]
        if not (found := [index for index, name in enumerate(aliases) if name == one] or found):
            raise ValueError(
                f"no coordinate is named {one!r}: there are {', '.join(names[:8])}{', ...' * (len(names) > 8)}"
            )
        chosen += found
    if not chosen or len(chosen) > (most or len(chosen)):
        raise ValueError(f"choose at least one coordinate{f' and at most {most}' if most else ''}, not {len(chosen)}")
    return chosen


def listed(
    tree: PyTree, labels: dict[str, Any], coordinates: Any, var_names: Any, most: int
) -> tuple[np.ndarray, list[str], int]:
    """The places in `flat(tree)` to draw, their names, and how many there were to choose from.

    With neither `coordinates` nor `var_names` they are the first of a summary, and at most `most`.
    """
    if coordinates is not None and var_names is not None:
        raise ValueError("give coordinates or var_names, and not both")
    names, places = listing.names(tree, labels), listing.places(tree, labels, var_names)
    count = len(places)
    if coordinates is not None:
        places = np.array(pick(element_names(tree), coordinates, aliases=names))
    elif var_names is None:
        places = places[:most]
    elif count > _MOST_NAMED:
        places = places[:_MOST_NAMED]
    return places, [names[place] for place in places], count


def expect(value: Any, kind: type, name: str, source: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be what {source} returns, not {type(value).__module__}.{type(value).__name__}")

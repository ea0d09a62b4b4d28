"""What a reader of models tells the map about their centred priors."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxsamplers.base.tracing import Model


@dataclasses.dataclass(frozen=True, eq=False)
class Hierarchical(Model):
    """A log-density on a dict of sites, which knows how the priors of some depend on the others.

    `priors(position)` gives the location and the scale of each of those. `order` names them in the model's order, in
    which none depends on itself or on a later one, and says which are joint.
    """

    priors: Callable[[dict[str, Any]], dict[str, tuple[Any, Any]]]
    order: dict[str, bool]

    @property
    def companion(self) -> Model:
        # The keys tell programs of another order apart.
        def labelled(position: dict[str, Any]) -> dict[tuple[int, str, bool], tuple[Any, Any]]:
            found = self.priors(position)
            return {(rank, name, joint): found[name] for rank, (name, joint) in enumerate(self.order.items())}

        return Model(labelled)

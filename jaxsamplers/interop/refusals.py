"""Models that no method here can sample, whichever library they come from."""

from collections.abc import Collection
from typing import Any


def check_continuous(latent: Collection[Any]) -> None:
    if not latent:
        raise ValueError("the model has no latent variable that is continuous, so there is nothing to estimate")

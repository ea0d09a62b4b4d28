"""Models that no method here can sample, whichever library they come from."""

from collections.abc import Sequence


def check_latents(latent: Sequence[str], discrete: Sequence[str], how_to_sum: str) -> None:
    if discrete:
        raise ValueError(
            f"the model has discrete latent variables ({', '.join(discrete)}), and every method needs a continuous "
            f"position. Observe them, or sum them out with {how_to_sum}."
        )
    if not latent:
        raise ValueError("the model has no latent variable that is continuous, so there is nothing to estimate")

"""The progress bar."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

#: It hears how many replicates have ended, and how many are to be run.
Report: TypeAlias = Callable[[int, int], None]


def _watched() -> bool:
    """Whether a person is likely to see the bar: on a terminal or in a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def progress_bar(
    wanted: bool | None, total: int, initial: int = 0, *, description: str = "sampling", unit: str = " replicates"
) -> Iterator[Report | None]:
    """Yield None if no bar is shown."""
    if not (_watched() if wanted is None else wanted):
        yield None
        return
    from tqdm import tqdm

    # A bar that nobody asked for stays away from short runs, and clears itself.
    manners: dict[str, Any] = {"leave": bool(wanted), "delay": 0 if wanted else 1}
    with tqdm(total=total, initial=initial, desc=description, unit=unit, unit_scale=total >= 10_000, **manners) as bar:

        def report(finished: int, total: int) -> None:
            bar.total = total
            bar.update(finished - bar.n)

        yield report


@contextlib.contextmanager
def stages(wanted: bool | None) -> Iterator[Callable[[str, int], None]]:
    """Yield a function that takes the name of a stage of tuning, and the evaluations spent so far."""
    if not (_watched() if wanted is None else wanted):
        yield lambda stage, spent: None
        return
    from tqdm import tqdm

    # It shows at once, since nothing can be drawn while the first program compiles.
    with tqdm(desc="compiling", bar_format="{desc}: {n:,} evaluations [{elapsed}]", leave=False, miniters=0) as bar:

        def report(stage: str, spent: int) -> None:
            if stage != bar.desc:
                bar.set_description_str(stage)
            bar.update(spent - bar.n)

        yield report

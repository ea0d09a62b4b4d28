"""Whether a device gives right answers, and how fast against NumPyro's vectorised NUTS, in under eight minutes.

It needs only NumPyro beside the library's own dependencies, so it draws no plot.
"""

import functools
import sys
import time
import traceback
from typing import NamedTuple

import jax

import jaxsamplers as js
from benchmarks import exact_checks, nuts
from benchmarks.harness import COLD, Table, gradients, in_fresh_process, timed, versus

SECONDS = 450  # for all the parts, which leaves half a minute to start and to report
RESERVE = 40  # of those, that a part must leave for each one after it


class Sizes(NamedTuple):
    rows: int
    columns: int
    ess: int
    chains: int  # of NUTS on the one model. In the batch, each data set has one.
    data_sets: int
    batch_ess: int
    draws: int  # of each chain of NUTS, after as many of warm-up
    quick: bool = False


SMALL = Sizes(rows=100, columns=2, ess=400, chains=4, data_sets=16, batch_ess=1000, draws=100)
LARGE = Sizes(rows=20_000, columns=100, ess=50_000, chains=128, data_sets=4096, batch_ess=1000, draws=300)


def device():
    return jax.default_backend(), jax.devices()[0].device_kind, jax.device_count()


def _twice(call):
    """The result of a second call, and the costs of both."""
    seconds = timed(lambda _: call(jax.random.key(0)), warm=False)[1]
    result, compiled = timed(call, warm=False)
    return result, {"seconds": seconds, "compiled, s": compiled, "gradients": gradients(result)}


def ours_on_model(*numbers):
    sizes = Sizes(*numbers)
    batch = exact_checks.regressions(1, sizes.rows, sizes.columns)
    read = functools.cache(lambda: js.from_numpyro(batch.model, **batch.one(0)))
    result, costs = _twice(lambda key: js.estimate(key, **read(), target_ess=sizes.ess, progress=False))
    return exact_checks.judged([result], *batch.answers(1)) | costs


def nuts_on_model(*numbers):
    sizes = Sizes(*numbers)
    batch = exact_checks.regressions(1, sizes.rows, sizes.columns)
    return nuts.numpyro_vectorised(batch.model, batch.data, sizes.ess, sizes.chains, sizes.draws, sizes.quick)


def ours_on_batch(*numbers):
    sizes = Sizes(*numbers)
    batch = exact_checks.regressions(sizes.data_sets)
    fits, costs = _twice(lambda key: exact_checks.fit_batch(key, batch, sizes.batch_ess))
    return exact_checks.judged_batch(fits, batch) | costs


def nuts_on_batch(*numbers):
    sizes = Sizes(*numbers)
    batch = exact_checks.regressions(sizes.data_sets)
    return nuts.numpyro_vectorised(batch.model, batch.data, sizes.batch_ess, 1, sizes.draws, sizes.quick)


class Parts:
    """Runs each part in a process of its own, which starts cold and can be stopped. If `quick`, they share this one."""

    def __init__(self, count, quick):
        self.left, self.quick, self.deadline, self.failed = count, quick, time.monotonic() + SECONDS, []

    def run(self, function, *args):
        """Its value, or None if it fails or runs out of time."""
        self.left -= 1
        limit = self.deadline - time.monotonic() - RESERVE * self.left
        try:
            with jax.enable_x64(False):
                return function(*args) if self.quick else in_fresh_process(function, *args, env=COLD, timeout=limit)[0]
        except Exception:
            traceback.print_exc()
            self.failed.append(function.__name__)
            return None


def run(quick):
    parts = Parts(6, quick)
    if not (found := parts.run(device)):
        raise RuntimeError("JAX found no device")
    platform, name, count = found
    print(f"Device: {name} ({platform}, {count} in all)", file=sys.stderr, flush=True)
    sizes, tables = SMALL._replace(quick=quick) if quick or platform == "cpu" else LARGE, []
    if rows := parts.run(exact_checks.rows):
        tables.append(Table(f"Exact answers on {name}, in float32", rows))
    model = f"{sizes.columns:,} coefficients on {sizes.rows:,} rows, to an ESS of {sizes.ess:,}"
    batch = f"{sizes.data_sets:,} small regressions, each to an ESS of {sizes.batch_ess:,}"
    for title, method, ours, theirs in (
        (model, "estimate", ours_on_model, nuts_on_model),
        (batch, "estimate_many", ours_on_batch, nuts_on_batch),
    ):
        own, peer = parts.run(ours, *sizes), parts.run(theirs, *sizes)
        if own:
            row = {"method": method} | (versus(own, peer, "NUTS") if peer else own)
            tables.append(Table(f"{title}, on {name} in float32", [row]))
    wrong = [row["method"] for table in tables for row in table.rows if not row["right"]]
    if wrong or parts.failed:
        raise RuntimeError(f"Not right: {', '.join(wrong) or 'none'}. Unfinished: {', '.join(parts.failed) or 'none'}.")
    return tables

"""Whether a main run is long enough to spread over a CPU's devices."""

from jaxsamplers.auto.run.plan import Plan
from jaxsamplers.engine.hardware import devices
from jaxsamplers.engine.hardware.devices import Devices
from jaxsamplers.restore.jumps.annealed import AnnealedRestore

#: Work is counted in elements of the model's arrays, so that one key always gives one answer. This many take a core
#: about as long as to compile the loop again.
_COMPILING = 2e8
_A_STEP, _A_COORDINATE = 50, 10  # the work of the engine and the map


def devices_for(plan: Plan, replicates: int, team: Devices) -> Devices:
    """Tuning has compiled its loop for the first device. A run that is soon over in that loop stays there."""
    sampler = plan.sampler
    if team.platform != "cpu" or team.hosts.count > 1 or not (isinstance(sampler, AnnealedRestore) and sampler.kicked):
        return team
    target = sampler.target
    work = _A_STEP + _A_COORDINATE * target.dimension + target.footprint + target.function.history
    # A while loop or a callback may cost any amount.
    short = not target.function.may_fail and replicates * plan.evaluations_per_replicate * work < _COMPILING
    return devices.choose(team.local[0]) if short else team

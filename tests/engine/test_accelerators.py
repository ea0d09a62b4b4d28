"""With no accelerator at hand, check that every sampler's loop lowers for one, in float32 and with no callback."""

import dataclasses
import functools
import inspect
import re

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsamplers as js
from jaxsamplers import kkt, pdmp, perfect, restore, unbiased
from jaxsamplers.adaptation import chains as batch_chains
from jaxsamplers.adaptation import replicates
from jaxsamplers.adaptation.fit import refit
from jaxsamplers.adaptation.proposal import Proposal
from jaxsamplers.adaptation.steering import chains
from jaxsamplers.auto.batch.datasets import DataSets
from jaxsamplers.auto.batch.groups import Group, working
from jaxsamplers.auto.batch.launching import batched
from jaxsamplers.auto.batch.model import Subject
from jaxsamplers.auto.fit.whole import blank
from jaxsamplers.auto.run.kkt import TunedExcursions
from jaxsamplers.engine import lanes
from jaxsamplers.engine.hardware import devices, reservoir
from jaxsamplers.engine.lanes import Control, Job, LaneBuffers
from jaxsamplers.engine.sampler import Sampler
from jaxsamplers.maps.cosines import CosineBasis, Series
from jaxsamplers.maps.crossed import Crossed
from jaxsamplers.maps.transport import for_chains
from jaxsamplers.perfect.paths.extension import Extended, ExtendedKernel
from jaxsamplers.smc.model import prepare
from jaxsamplers.targets.target import make_target

LAW, MALA, RWM = js.distributions.gaussian(np.zeros(2), 2.0), js.kernels.mala(0.5), js.kernels.rwm(1.0)
TIMES = {"rate_bound": 9.0, "burn_in": 1.0, "duration": 2.0}


def p(x):
    return -jnp.sum(x**2) / 2


def walk(key, x):
    return x / 2 + jax.random.normal(key, x.shape)


def coin(key):
    return jax.random.uniform(key) < 0.3


def counts():
    return js.distributions.custom(lambda key: jax.random.randint(key, (), 1, 4), lambda n: -jnp.log(3.0) + 0 * n)


def hidden(level=0.0):
    return js.FeynmanKac(jax.random.normal, lambda key, t, x: walk(key, x), lambda t, x: p(x - level), 4)


def atom():
    return perfect.artificial_atom(p, RWM, LAW, log_constant=0.0)


def smoothing():
    return ExtendedKernel(Extended(prepare(hidden()), np.zeros(4, np.float32), np.zeros(4, np.float32)), 16)


def markov(kernel):
    return kkt.markov(p, kernel, RWM, kkt.level_set(-1.0), np.full(2, 2.0), num_steps=10, burn_in=2)


def pairs(process, **options):
    return unbiased.coupled_pdmp(p, process, LAW, unbiased.acrg(1, 2, lag=1.0), **options)


def annealed():
    target = make_target(
        lambda at: p(at[0]) + p(at[1]), (np.zeros(2), np.zeros(298))
    )  # large enough for every layer of the map
    transport = dataclasses.replace(
        blank(target), basis=CosineBasis((Series(4, 64, 1),)), crossed=Crossed.identity(300, 2)
    )
    assert all(layer is not None for layer in transport.inner)
    return chains(target, for_chains(transport))


BUILDERS = {
    "annealed": annealed,
    "jump": lambda: restore.jump(p, js.kernels.hmc(0.3, 3), LAW, log_constant=0.0),
    "jump around BlackJAX": lambda: restore.jump(p, blackjax.mala(p, 0.1), LAW, log_constant=0.0),
    "general jump": lambda: restore.general_jump(p, walk, LAW, log_constant=0.0),
    "finite": lambda: restore.finite(np.zeros(2), [[-1, 1], [2, -2]], [0.5, 0.5], log_constant=3.0),
    "countable": lambda: restore.countable(
        lambda n: -0.5 * n, lambda n: (n + jnp.array([-1, 1]), jnp.ones(2)), counts(), log_constant=3.0
    ),
    "diffusion": lambda: restore.diffusion(p, LAW, log_constant=3.0, rate_bound=50.0),
    "exact": lambda: restore.exact(restore.minimal(p, LAW, log_constant=4.0, rate_bound=50.0, floor=0.5)),
    "adaptive": lambda: restore.adaptive(p, LAW, addition_bound=1.0, dominance_time=1.0, capacity=64, **TIMES),
    "mesh": lambda: restore.adaptive(p, LAW, addition_bound=1.0, dominance_time=1.0, capacity=64, mesh=True, **TIMES),
    "population": lambda: restore.adaptive_population(p, LAW, num_chains=8, capacity=64, **TIMES),
    "excursions": lambda: kkt.memoryless(p, MALA, LAW, log_constant=0.0),
    "tuned excursions": lambda: TunedExcursions(**vars(kkt.hybrid(p, MALA, LAW, log_constant=0.0))),
    "excursions around BlackJAX": lambda: kkt.memoryless(p, blackjax.mala(p, 0.1), LAW, log_constant=0.0),
    "markov": lambda: markov(MALA),
    "markov around BlackJAX": lambda: markov(blackjax.mala(p, 0.1)),
    "zigzag": lambda: pdmp.sampler(p, pdmp.zigzag(), LAW, duration=2.0),
    "subsampled": lambda: pdmp.subsampled(
        lambda x, row: p(x - row), np.eye(2), pdmp.zigzag(), LAW, centre=np.zeros(2), curvature=1.0, duration=2.0
    ),
    "own coupled kernel": lambda: unbiased.coupled_mcmc(
        None, lambda key, x, y: (walk(key, x), walk(key, y)), LAW, k=2, m=4
    ),
    "coupled smoother": lambda: unbiased.coupled_smoother(
        hidden(), lambda t, x, y: p(y - x / 2), num_particles=4, k=2, m=4
    ),
    "coupled HMC": lambda: unbiased.coupled_mcmc(p, js.kernels.hmc(0.3, 3), LAW, k=2, m=4),
    "coupled BPS": lambda: pairs(pdmp.bouncy_particle()),
    "coupled Boomerang": lambda: pairs(pdmp.boomerang()),
    "resynchronised BPS": lambda: pairs(pdmp.bouncy_particle(), resynchronised=True),
    "coupled coordinate": lambda: pairs(pdmp.on_off_coordinate()),
    "custom": lambda: js.custom_sampler(
        LAW.sample, lambda key, x: (walk(key, x), {"position": x, "weight": 1.0, "done": coin(key)})
    ),
    "factory": lambda: perfect.linear_factory(coin, factor=2.0, slack=0.2),
    "nonnegative": lambda: perfect.nonnegative_estimator(jax.random.uniform, low=-1.0, high=1.0, least_mean=0.2),
    "split imputation": lambda: perfect.split_imputation(walk, lambda x, y: p(y - x / 2), LAW, epsilon=0.1),
    "split multigamma": lambda: perfect.split_multigamma(walk, LAW, epsilon=0.1),
    "split mixture": lambda: perfect.split_mixture(walk, LAW, lambda x: 0.5, draw_age=counts().sample),
    "series": lambda: perfect.series_estimator(
        walk, LAW, lambda x: 0.5, draw_age=counts().sample, term_law=counts(), num_particles=4
    ),
    "multigamma": lambda: perfect.multigamma(atom(), beta=0.2),
    "perfect paths": lambda: perfect.imputation(smoothing(), beta=0.2),
    "particle marginal tours": lambda: perfect.tours(
        perfect.particle_marginal(p, hidden, RWM, js.distributions.gaussian(0.0), num_particles=8, log_constant=0.0)
    ),
}


@pytest.fixture
def as_accelerator(monkeypatch):
    """Trace the form of a loop that an accelerator gets, without the rewrites for a CPU."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


def lowered(function, sampler, stacked=lambda leaf: leaf):
    job, index, real = Job(sampler, None), np.int32(1), np.float32(0)
    pool = jax.tree.map(stacked, lanes.empty_pool(job, 8))
    centre = np.zeros(sum(leaf.size for leaf in jax.tree.leaves(lanes.outline(job)[3])), np.float32)
    control = Control(np.zeros(2, np.uint32), centre, index, index, index, index, LaneBuffers(real, real, real))
    return jax.export.export(jax.jit(function), platforms=("cuda", "tpu"))(job, control, pool)


def assert_portable(exported):
    text = exported.mlir_module()
    assert exported.platforms == ("cuda", "tpu")
    assert "stablehlo.while" in text
    assert not re.search(r"[<x]f64>|custom_call @\w*callback|stablehlo\.(send|recv|infeed|outfeed)", text)


@pytest.mark.parametrize("name", BUILDERS)
@pytest.mark.slow
def test_loop_lowers_for_cuda_and_tpu(name, as_accelerator):
    assert_portable(lowered(lanes.advance, BUILDERS[name]()))


def test_sharded_loop_lowers_for_four_accelerators_with_no_collective():
    mesh = jax.sharding.AbstractMesh((4,), ("devices",))
    each = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec("devices"))

    def stacked(leaf):
        return jax.ShapeDtypeStruct((4, *leaf.shape), leaf.dtype, sharding=each)

    exported = lowered(devices.sharded_advance(mesh), BUILDERS["jump"](), stacked)
    assert_portable(exported)
    assert exported.nr_devices == 4
    assert not re.search(r"stablehlo\.(all_|collective_|reduce_scatter)", exported.mlir_module())


@pytest.mark.slow
def test_every_program_of_a_batch_lowers_for_cuda_and_tpu(as_accelerator):
    import numpyro
    import numpyro.distributions as dist

    def model(y):
        """It has both kinds of hierarchy, so its map has every layer."""
        scale = numpyro.sample("scale", dist.HalfNormal())
        centred, z = (numpyro.sample(n, dist.Normal(0, s).expand([3])) for n, s in (("centred", scale), ("z", 1)))
        numpyro.sample("y", dist.Normal(centred + scale * z), obs=y)

    problem, datasets = js.from_numpyro(model, np.zeros(3)), DataSets.of((np.zeros((4, 3)),))
    subject = Subject.of(problem["logdensity"], problem["initial_position"], (), problem["fn"], datasets[0])
    group = Group(subject, datasets, np.arange(4))
    family, data = group.family(), working(group.take(group.members))
    proposal, words, slots = Proposal.identity(4, family), np.zeros((4, 2), np.uint32), np.zeros((4, 10), bool)
    assert family.priors is not None
    assert proposal.centring is not None
    counts, climbing = np.ones(4, np.int32), np.zeros((4, 16), bool)
    state = batch_chains.Chains(np.zeros((4, 7, 16), np.float32), np.ones((4, 16), np.float32), counts)
    walk = jax.eval_shape(batched(batch_chains.explore), family, data, proposal, state, climbing, words)[1]
    for function, *arguments in (
        (batch_chains.explore, state, climbing, words),
        (refit, state, walk, counts),
        (replicates.importance, words, slots),
        (replicates.annealed, state, counts, words, slots),
    ):
        program = jax.jit(functools.partial(batched(function), family))
        assert_portable(jax.export.export(program, platforms=("cuda", "tpu"))(data, proposal, *arguments))


def test_the_stores_lower_for_an_accelerator():
    buffers = lanes.empty_pool(Job(BUILDERS["jump"](), None), 8).buffers
    held = LaneBuffers(*(jax.tree.map(lambda leaf: leaf[:, 0], buffer.items) for buffer in buffers))
    text = jax.export.export(jax.jit(reservoir._merge), platforms=("cuda", "tpu"))(held, buffers).mlir_module()
    assert "stablehlo.sort" in text
    assert not re.search(r"[<x]f64>|callback", text)


def test_a_host_callback_would_be_caught():
    def on_host(x):
        return jax.pure_callback(p, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="sequential")

    with pytest.raises((NotImplementedError, ValueError), match="callback"):
        lowered(lanes.advance, restore.jump(on_host, RWM, LAW, log_constant=0.0))


def test_every_sampler_is_listed():
    def descendants(cls):
        return {found for child in cls.__subclasses__() for found in (child, *descendants(child))}

    ours = {cls for cls in descendants(Sampler) if cls.__module__.startswith("jaxsamplers.")}
    concrete = {cls for cls in ours if not inspect.isabstract(cls) and not cls.__name__.startswith("_")}
    assert concrete - {cls for build in BUILDERS.values() for cls in type(build()).__mro__} == set()

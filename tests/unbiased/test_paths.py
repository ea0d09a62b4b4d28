"""What holds for every pair of processes, step by step along its paths."""

import jax
import numpy as np
import pytest

from jaxsamplers import unbiased
from jaxsamplers.base import random
from jaxsamplers.unbiased.recording import _processes
from tests.exact import MAX_Z
from tests.unbiased.pairs import pair

PAIRS, CHUNK, LAG, POINTS = 24, 128, 2.5, 4
_FINE = (np.arange(2000) + 0.5) / 2000
#: Each with its k and m, and the times, in lags, that it averages for its term 0.
ESTIMATORS = [
    (lambda: unbiased.drg(1, lag=LAG), 1, 1, np.zeros(1)),
    (lambda: unbiased.adrg(0, 2, lag=LAG), 0, 2, np.zeros(1)),
    (lambda: unbiased.ddrg(2, lag=LAG, points=POINTS), 2, 2, -np.arange(POINTS) / POINTS),
    (lambda: unbiased.addrg(1, 3, lag=LAG, points=POINTS), 1, 3, -np.arange(POINTS) / POINTS),
    (lambda: unbiased.crg(0, lag=LAG), 0, 0, _FINE),
    (lambda: unbiased.acrg(1, 3, lag=LAG), 1, 3, _FINE),
]


# These run so briefly that optimising them would take most of the time.
_hasty_jit = jax.jit(compiler_options={"xla_backend_optimization_level": 0})


@_hasty_jit
def _chunk(sampler, states, key):
    def step(state, key):
        state, info = sampler.step(key, state)
        return state, (state, info._replace(point=jax.vmap(sampler.position)(info.point), draw=None, counters={}))

    return jax.lax.scan(jax.vmap(step), states, random.split(key, CHUNK * PAIRS).reshape(CHUNK, PAIRS))


@_hasty_jit
def _start(sampler, key):
    return jax.vmap(sampler.init)(random.split(key, PAIRS))


def replicates(key, sampler):
    """The state and the info of each step of each pair."""
    first, *keys = jax.random.split(key, 100)
    states, chunks, done = _start(sampler, first), [], np.zeros(PAIRS, bool)
    while keys and not done.all():
        states, chunk = _chunk(sampler, states, keys.pop())
        chunks.append(jax.device_get(chunk))
        done |= chunks[-1][1].done.any(axis=0)
    assert done.all()
    steps = jax.tree.map(lambda *leaves: np.concatenate(leaves), *chunks)
    for index, last in enumerate(steps[1].done.argmax(axis=0)):
        yield jax.tree.map(lambda leaf, rows=np.s_[: last + 1, index]: leaf[rows], steps)


def by_the_paper(paths, k, m, offsets):
    """The mean over k, ..., m of equation 7, 9 or 14, with every difference before the meeting."""
    first, second, lag, met = paths

    def difference(term):
        apart = (term - 1 + offsets) * lag
        apart = apart[apart < met]
        return np.sum(first.at(apart + lag) - second.at(apart), axis=0) / len(offsets)

    def single(term):
        later = range(term + 1, int(met / lag) + 3)
        return first.at((term + offsets) * lag).mean(axis=0) + sum(map(difference, later))

    return np.mean([single(term) for term in range(k, m + 1)], axis=0)


@pytest.mark.parametrize("name", ["bps", "resynchronised bps", "resynchronised boomerang"])
@pytest.mark.slow
def test_streamed_estimators_are_the_papers_sums_along_unbroken_paths(key, name):
    for key_of_one, (make, k, m, offsets) in zip(jax.random.split(key, 6), ESTIMATORS, strict=True):
        sampler = pair(name, make(), 2.0)
        for states, infos in replicates(key_of_one, sampler):
            paths = _processes(sampler, states)
            # A meeting copies the first particle over the second, which would be a jump if it had not been there.
            for path in paths[:2]:
                arriving = path.at(np.maximum(path.times[1:] - 1e-9, 0))
                np.testing.assert_allclose(arriving, path.positions[1:], atol=2e-4)
            streamed = np.einsum("sp,spd->d", infos.weight.astype(float), infos.point)
            np.testing.assert_allclose(streamed, by_the_paper(paths, k, m, offsets), atol=2e-3)
            assert infos.records["meeting_time"][-1] == pytest.approx(paths.meeting_time, abs=1e-4)


def until_they_meet(key, sampler):
    """For each of many pairs: its states, each particle's speed in them, and the times between them."""
    for one in jax.random.split(key, 25):
        for states, _ in replicates(one, sampler):
            apart = states.met.argmax() + 1
            states = jax.tree.map(lambda leaf, end=apart: leaf[:end], states)
            yield states, np.linalg.norm(states.particles.velocity, axis=-1), np.diff(states.clocks.read(LAG), axis=0)


def assert_poisson(found, expected, least):
    assert np.all(abs(found - expected) < MAX_Z * np.sqrt(expected))
    assert np.all(expected > least)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bps", "resynchronised bps"])
def test_each_process_is_refreshed_at_its_own_rate(key, name):
    """A wrong rate hardly moves a mean. A refreshment changes the speed, and a bounce does not."""
    sampler, found, time = pair(name, unbiased.crg(0, lag=LAG), 2.0), np.zeros(2), np.zeros(2)
    for _, speeds, times in until_they_meet(key, sampler):
        found += np.sum(abs(np.diff(speeds, axis=0)) > 1e-5, axis=0)
        time += times.sum(axis=0)
    assert_poisson(found, sampler.motion.process.refresh_rate * time, 2000)


@pytest.mark.slow
def test_a_rest_ends_at_its_own_rate_whether_or_not_the_other_process_rests(key):
    sampler, found, time = pair("coordinate", unbiased.crg(0, lag=LAG), 2.0), np.zeros((2, 2)), np.zeros((2, 2))
    for states, speeds, times in until_they_meet(key, sampler):
        waiting, resting = states.link.waiting, speeds[:-1] == 0
        cases = np.array([resting & resting[:, ::-1], resting & ~resting[:, ::-1]])
        found += np.sum(cases & ~waiting[:-1] & (waiting | states.particles.turned)[1:], axis=1)
        time += np.sum(cases * times, axis=1)
    assert_poisson(found, sampler.motion.process.off_rate * time, 200)


@pytest.mark.slow
def test_a_resynchronised_pair_does_all_three_things_while_its_clocks_differ(key):
    """A coupling that left one out would still be unbiased, and only meet later."""
    sampler, seen = pair("resynchronised bps", unbiased.crg(0, lag=10.0), 2.0), np.zeros(3, int)
    for states, _ in (each for one in jax.random.split(key, 10) for each in replicates(one, sampler)):
        link, particles = states.link, states.particles
        gaps = abs(np.diff(states.clocks.read(10.0))[:, 0])
        closing = (gaps[:-1] > 1e-3) & (gaps[1:] < 1e-5) & particles.turned[1:].all(axis=1)
        speeds = np.linalg.norm(particles.velocity, axis=-1)
        bounced = np.all(abs(np.diff(speeds, axis=0)) < 1e-5, axis=1)
        aimed_apart = link.aimed & link.punctual & particles.turned.all(axis=1) & (gaps > 1e-3)
        last_turn = np.flatnonzero(particles.turned[: states.met.argmax()].any(axis=1))[-1]
        seen += [np.any(closing & ~bounced), aimed_apart[last_turn], np.any(closing & bounced)]
    assert np.all(seen >= 5), "pairs that levelled by a refreshment, met by an aim from apart, levelled by a bounce"

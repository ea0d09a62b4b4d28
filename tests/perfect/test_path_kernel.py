"""The extended conditional SMC kernel under each sampler, against an enumerated law."""

import numpy as np
import pytest

import jaxsamplers as js
from jaxsamplers.perfect.paths.memory import Budget
from jaxsamplers.smc.model import prepare
from tests import hidden_markov as hmm
from tests.exact import MAX_Z, assert_evidence, assert_mean


def extended(key, **options):
    return js.perfect.extended_conditional_smc(key, hmm.model(), **{"num_particles": 4} | options)


@pytest.mark.slow
def test_tours_give_the_means_and_the_evidence_with_any_psi(key, precision):
    psi = np.array([0.9, 0.2, 0.4])
    for log_psi, mass in [(None, hmm.EVIDENCE), (np.log(psi), psi.prod())]:
        result = js.run(key, js.perfect.tours(extended(key, log_psi=log_psi)), num_replicates=100_000, lanes=256)
        assert_mean(result, hmm.LAW @ hmm.PATHS, max_stderr=0.008)
        assert_evidence(result, np.log(hmm.EVIDENCE), max_stderr=0.015)
        assert result.diagnostics["atom_probability"] == pytest.approx(mass / (mass + hmm.EVIDENCE), rel=0.04)


@pytest.mark.slow
def test_beta_is_estimated_from_the_worst_path(key):
    """With two particles, the free one must start at the atom and then beat the reference at every time."""
    psi = np.array([0.9, 0.5, 0.7])
    least = np.prod(psi / (psi + hmm.POTENTIALS.max(axis=1))) / 2
    sampler = js.perfect.imputation(extended(key, num_particles=2, log_psi=np.log(psi)), pilot_key=key)
    assert abs(sampler.pilot.least_chance / least - 1) < MAX_Z / np.sqrt(256)
    assert 0.3 * least < sampler.beta < 0.55 * least


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["imputation", "multigamma"])
def test_draws_have_the_right_means_and_a_poor_pilot_is_reported(key, algorithm):
    """The budget leaves the pilot too few particles to be trusted. The draws are right, since beta is."""
    kernel = extended(key, log_psi=np.full(3, -0.3), memory_budget=Budget(prepare(hmm.model()), 0).lane_bytes(8))
    sampler = getattr(js.perfect, algorithm)(kernel, beta=0.15, diagnostic=False)
    with pytest.warns(js.ReliabilityWarning, match="Even with 8 particles"):
        result = js.run(key, sampler, num_replicates=500, lanes=32)
    assert_mean(result, hmm.LAW @ hmm.PATHS, max_stderr=0.045)
    assert (result.guarantee, result.draws.shape) == ("approximate", (500, 3))
    assert result.warnings == kernel.traits.doubts


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"log_psi": np.zeros(2)}, "one finite number for each of the 3"),
        ({"log_psi": [0, -np.inf, 0]}, "one finite number"),
        ({"num_particles": 1}, "num_particles must be at least 2"),
        ({"memory_budget": 100}, "more than memory_budget"),
    ],
)
def test_bad_arguments_are_named(key, options, words):
    with pytest.raises(ValueError, match=words):
        extended(key, **options)

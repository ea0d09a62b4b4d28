"""Every distribution of both libraries, at parameters that leave no constant at 1 by chance."""

import numpy as np

COV, MEAN = np.array([[1.5, 0.4], [0.4, 0.7]]), np.array([0.3, -0.2])
ROOT, SHARES, CUTS = np.linalg.cholesky(COV), np.array([0.2, 0.5, 0.3]), np.array([-0.5, 1.0])
GRAPH = np.array([[0, 1, 1, 0], [1, 0, 1, 0], [1, 1, 0, 1], [0, 0, 1, 0]])


def numpyro_continuous(d):
    normal, gamma, which = d.Normal(0.3, 1.4), d.Gamma(2.5, 1.5), d.Categorical(SHARES[:2] / 0.7)
    laws = {
        "AsymmetricLaplace": (0.3, 1.4, 0.6), "AsymmetricLaplaceQuantile": (0.3, 1.4, 0.3), "Beta": (2.5, 1.5),
        "BetaProportion": (0.3, 6.0), "CAR": (np.zeros(4), 0.6, 1.7, GRAPH * 1.0), "Cauchy": (0.3, 1.4), "Chi2": (3.5,),
        "CirculantNormal": (np.zeros(3), np.array([1.5, 0.4, 0.4])), "Dagum": (1.5, 2.5, 1.4),
        "Dirichlet": (8 * SHARES,), "DoublyTruncatedPowerLaw": (-1.5, 0.5, 3.0),
        "EulerMaruyama": (np.array([0, 0.5, 1.2]), lambda x, t: (-x / 2, 0.8), normal), "Exponential": (1.4,),
        "FoldedDistribution": (normal,), "Gamma": (2.5, 1.5),
        "GaussianCopula": (normal, np.array([[1, 0.4], [0.4, 1]])),
        "GaussianCopulaBeta": (2.5, 3.5, np.array([[1, 0.4], [0.4, 1]])), "GaussianRandomWalk": (1.4, 3),
        "GaussianStateSpace": (2, COV / 2, COV), "Gompertz": (0.7, 1.4), "Gumbel": (0.3, 1.4), "HalfCauchy": (1.4,),
        "HalfNormal": (1.4,), "InverseGamma": (2.5, 1.5), "InverseWishart": (6.0, COV),
        "InverseWishartCholesky": (6.0, COV), "Kumaraswamy": (2.5, 1.5), "Laplace": (0.3, 1.4), "Levy": (0.3, 1.4),
        "LKJ": (3, 2.5), "LKJCholesky": (3, 2.5), "Logistic": (0.3, 1.4), "LogNormal": (0.3, 0.7),
        "LogUniform": (0.5, 3.0), "LowerTruncatedPowerLaw": (-2.5, 0.5),
        "LowRankMultivariateNormal": (MEAN, ROOT[:, :1], SHARES[:2]), "MatrixNormal": (COV, ROOT, 2 * ROOT),
        "MixtureGeneral": (which, [normal, d.StudentT(4.0)]), "MixtureSameFamily": (which, d.Normal(MEAN, 1.4)),
        "MultivariateNormal": (MEAN, COV), "MultivariateStudentT": (7.0, MEAN, ROOT), "Normal": (0.3, 1.4),
        "Pareto": (1.4, 2.5), "RelaxedBernoulliLogits": (1.7, 0.3), "SineBivariateVonMises": (0.3, -0.2, 1.5, 2.5, 0.7),
        "SineSkewed": (d.VonMises(MEAN, 1.4).to_event(1), MEAN), "SoftLaplace": (0.3, 1.4), "StudentT": (4.0, 0.3, 1.4),
        "TransformedDistribution": (normal.expand([2]), d.transforms.OrderedTransform()),
        "LeftTruncatedDistribution": (normal, 0.7), "RightTruncatedDistribution": (d.Cauchy(0.3, 1.4), 0.7),
        "TwoSidedTruncatedDistribution": (d.StudentT(4.0, 0.3, 1.4), -1.0, 2.0), "LeftTruncatedGamma": (gamma, 0.7),
        "RightTruncatedGamma": (gamma, 2.0), "TwoSidedTruncatedGamma": (gamma, 0.7, 2.0), "TruncatedPolyaGamma": (),
        "Uniform": (-1.0, 2.0), "VonMises": (0.3, 1.4), "Weibull": (1.4, 2.5), "Wishart": (6.0, COV),
        "WishartCholesky": (6.0, COV), "ZeroSumNormal": (1.4, (3,)),
    }  # fmt: skip
    return {name: getattr(d, name)(*parameters) for name, parameters in laws.items()}


def numpyro_counts(d):
    laws = {
        "Bernoulli": (0.3,), "BetaBinomial": (2.5, 1.5, 6), "BetaNegativeBinomial": (1.5, 9.0, 3.0),
        "Binomial": (6, 0.3), "Categorical": (SHARES,), "DiscreteUniform": (2, 5), "GammaPoisson": (2.5, 1.5),
        "Geometric": (0.3,), "HurdlePoisson": (0.3, 2.5), "HurdleProbs": (d.NegativeBinomial2(2.5, 1.5), 0.3),
        "NegativeBinomial2": (2.5, 1.5), "NegativeBinomialLogits": (2.5, 0.3), "NegativeBinomialProbs": (2.5, 0.3),
        "OrderedLogistic": (0.3, CUTS), "Poisson": (2.5,), "ZeroInflatedLogits": (d.Geometric(0.3), 0.3),
        "ZeroInflatedPoisson": (0.3, 2.5), "Multinomial": (4, SHARES), "DirichletMultinomial": (8 * SHARES, 4),
    }  # fmt: skip
    return {name: getattr(d, name)(*parameters) for name, parameters in laws.items()}


def pymc_continuous(pm):
    """The arguments after the name."""
    normal, pair = pm.Normal.dist(0.3, 1.4), pm.MvNormal.dist(MEAN, COV)
    return {
        "AR": {"rho": [0.6], "sigma": 1.4, "init_dist": normal, "shape": 3},
        "CAR": {"mu": np.zeros(4), "W": GRAPH, "alpha": 0.6, "tau": 1.7},
        "ICAR": {"W": GRAPH, "sigma": 1.4, "zero_sum_stdev": 0.3},
        "GARCH11": {"omega": 0.7, "alpha_1": 0.2, "beta_1": 0.3, "initial_vol": 1.4, "shape": 3},
        "EulerMaruyama": {"dt": 0.5, "sde_fn": lambda x, a: (a, 2), "sde_pars": [1], "init_dist": normal, "steps": 2},
        "GaussianRandomWalk": {"mu": 0.3, "sigma": 1.4, "init_dist": normal, "shape": 3},
        "RandomWalk": {"init_dist": normal, "innovation_dist": pm.Logistic.dist(0.3, 0.7), "steps": 2},
        "MvGaussianRandomWalk": {"mu": MEAN, "cov": COV, "init_dist": pair, "steps": 1},
        "MvStudentTRandomWalk": {"nu": 7.0, "mu": MEAN, "scale": COV, "init_dist": pair, "steps": 1},
        "AsymmetricLaplace": {"kappa": 0.6, "mu": 0.3, "b": 1.4},
        "KroneckerNormal": {"mu": np.zeros(4), "covs": [COV, 2 * COV], "sigma": 0.7},
        "LKJCholeskyCov": {"n": 3, "eta": 2.5, "sd_dist": pm.LogNormal.dist(0.3, 0.5)},
        "MatrixNormal": {"mu": COV, "rowcov": COV, "colcov": 2 * COV},
        "MvStudentT": {"nu": 7.0, "mu": MEAN, "scale": COV}, "HalfStudentT": {"nu": 4.0, "sigma": 1.4},
        "SkewNormal": {"mu": 0.3, "sigma": 1.4, "alpha": 2.5},
        "SkewStudentT": {"a": 2.5, "b": 3.5, "mu": 0.3, "sigma": 1.4}, "StudentT": {"nu": 4.0, "mu": 0.3, "sigma": 1.4},
        "TruncatedNormal": {"mu": 0.3, "sigma": 1.4, "lower": 0.7},
        "Truncated": {"dist": pm.StudentT.dist(4.0, mu=0.3, sigma=1.4), "lower": -1.0, "upper": 2.0},
        "ZeroSumNormal": {"sigma": 1.4, "shape": 3}, "LKJCorr": {"n": 3, "eta": 2.5}, "Wald": {"mu": 1.4, "lam": 2.5},
        "Rice": {"nu": 0.7, "sigma": 1.4}, "NormalMixture": {"w": SHARES[:2] / 0.7, "mu": MEAN, "sigma": 1.4},
        "Beta": (2.5, 1.5), "Cauchy": (0.3, 1.4), "ChiSquared": (3.5,), "Dirichlet": (8 * SHARES,),
        "ExGaussian": {"mu": 0.3, "sigma": 1.4, "nu": 0.7}, "Exponential": (1.4,), "Gamma": (2.5, 1.5),
        "Gumbel": (0.3, 1.4), "HalfCauchy": (1.4,), "HalfNormal": (1.4,),
        "Interpolated": (np.linspace(0, 2, 5), np.array([0.1, 2, 3, 1, 0.2])), "InverseGamma": (2.5, 1.5),
        "Kumaraswamy": (2.5, 1.5), "Laplace": (0.3, 1.4), "LogNormal": (0.3, 0.7), "Logistic": (0.3, 1.4),
        "LogitNormal": (0.3, 1.4), "Mixture": (SHARES[:2] / 0.7, [normal, pm.Laplace.dist(1, 2)]), "Moyal": (0.3, 1.4),
        "MvNormal": (MEAN, COV), "Normal": (0.3, 1.4), "Pareto": (2.5, 1.4), "StickBreakingWeights": (2.5, 2),
        "Triangular": (-1.0, 2.0, 0.3), "Uniform": (-1.0, 2.0), "VonMises": (0.3, 1.4), "Weibull": (2.5, 1.4),
    }  # fmt: skip


def pymc_counts(pm):
    return {
        "Bernoulli": (0.3,), "BetaBinomial": (2.5, 1.5, 6), "Binomial": (6, 0.3), "Categorical": (SHARES,),
        "DiracDelta": (np.int64(2),), "Censored": (pm.Poisson.dist(2.5), 1, 4), "DiscreteUniform": (2, 5),
        "DiscreteWeibull": (0.7, 1.4), "Geometric": (0.3,), "HurdleNegativeBinomial": (0.3, 2.5, 1.5),
        "HurdlePoisson": (0.3, 2.5), "HyperGeometric": (10, 4, 5), "NegativeBinomial": (2.5, 1.5),
        "OrderedLogistic": (0.3, CUTS), "OrderedProbit": (0.3, CUTS), "Poisson": (2.5,),
        "Truncated": (pm.NegativeBinomial.dist(2.5, 1.5), 1, 6), "ZeroInflatedBinomial": (0.3, 6, 0.4),
        "ZeroInflatedNegativeBinomial": (0.3, 2.5, 1.5), "ZeroInflatedPoisson": (0.3, 2.5), "Multinomial": (4, SHARES),
        "DirichletMultinomial": (4, 8 * SHARES), "OrderedMultinomial": (0.3, CUTS, 4),
    }  # fmt: skip

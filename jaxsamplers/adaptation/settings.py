"""The numbers that steer a batch. None can bias an answer: a poor one costs time, or hands a fit to `estimate`."""

import dataclasses
import math


@dataclasses.dataclass(frozen=True)
class Settings:
    # The chains
    #: HMC transitions between two fits of the map. They are enough to tell chains that mix from chains that do not.
    transitions: int = 8
    #: Draws that a fit is given for each coordinate, which sets the number of chains.
    draws_a_coordinate: int = 10
    #: That number is at least this, which fills a CPU's vector registers.
    fewest_chains: int = 16
    #: The mean chance of acceptance that each chain's step size aims at (Beskos et al. 2013 give 0.65 as the least).
    acceptance: float = 0.75
    #: Of a trajectory behind the map. A quarter turn gives an independent draw of a standard normal.
    length: float = math.pi / 2
    #: Leapfrog steps in a trajectory. A target that needs more than the greatest is better served by `estimate`.
    leapfrogs: tuple[int, int] = (2, 32)
    #: Each step size is multiplied by a uniform draw from this to 1, so that no trajectory is periodic.
    jitter: float = 0.6

    # The fit
    #: Rounds of chains and a fit, after which a data set is handed on.
    rounds: int = 16
    #: Chains have mixed if no coordinate has more than this share of its variance between their means.
    unmixed: float = 0.6
    #: Tuning ends when the log ratios' spread behind the old map is under this factor on the new one's, plus this much
    #: for each round. The new one is flattered, since it was fitted to those draws.
    gain: tuple[float, float] = (1.3, 0.1)
    #: The factor by which a fitted scale may differ from the draws' own: before they have mixed, and after.
    reach: tuple[float, float] = (30.0, 2.0)
    #: Added to both covariances, in units of their diagonals. It is about the least that float32 resolves.
    ridge: float = 1e-4
    #: The share of the proposal in its Laplace parts, and the bounds on their scales in standard deviations.
    defensive: float = 0.25
    laplace: tuple[float, float] = (2.5, 6.0)

    # The search for other mass
    #: Chains from the prior or a scatter, at first and at most.
    starts: tuple[int, int] = (32, 1024)
    #: Rounds in which such a chain may reach a summit, and rounds for which it must then stay in mass to be a lead.
    patience: tuple[int, int] = (4, 3)
    #: A log ratio is covered up to two standard deviations and this much above the mean, as in `estimate`.
    margin: float = 2.0
    #: How far the log mass about a chain may be above its Gaussian guess.
    doubt: float = 6.0
    #: A draw may weigh e to this power times the usual one, and still be left to the main run.
    heaviest: float = 4.0
    #: The share of a lead's chains that must come back. A few show only that it is joined to the bulk, as a neck is.
    drained: float = 0.75
    #: The search doubles for all data sets while it turns up mass in more than this share of them.
    discoveries: float = 0.002

    # The main run
    #: Draws in one block of importance sampling.
    block: int = 512
    #: The least effective sample size of one draw. Below it, annealing costs less.
    worth: float = 0.04
    #: Levels of annealing beyond which a data set is handed on.
    most_levels: int = 256
    #: The least effective sample size of one annealed replicate's weight. Below it, there are too few levels.
    annealed_worth: float = 0.25
    #: Replicates' worth of equal weights that an error bar rests on, at least.
    fewest_replicates: int = 128
    #: The greatest share of a squared error in one replicate: a draw, or a tour, which may linger in a tail.
    dominant: tuple[float, float] = (0.2, 0.4)
    #: The share of trajectories that may diverge with a very short step. More point to a neck.
    divergences: float = 0.002

    # The arithmetic
    #: A rounding error, in log-density or in standard deviations, from which a data set is run again in float64.
    rounding: float = 0.02
    #: Coordinates beyond which a dense map is too dear, and each data set is work enough for a call of `estimate`.
    most_coordinates: int = 200

    def chains(self, dimension: int) -> int:
        wanted = self.draws_a_coordinate * dimension / self.transitions
        return max(self.fewest_chains, 1 << math.ceil(math.log2(max(wanted, 1))))


SETTINGS = Settings()

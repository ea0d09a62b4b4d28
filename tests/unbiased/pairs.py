"""Pairs of processes by name, on the shared target."""

from jaxsamplers import unbiased
from tests.pdmp.targets import PROCESSES, log_gamma, start


def pair(name, estimator, distance=10.0):
    """`name` is a process's, after that of an option such as "windowed" if there is one."""
    *options, process = name.split()
    options = dict.fromkeys(options, True)
    return unbiased.coupled_pdmp(log_gamma, PROCESSES[process](), start(distance), estimator, **options)

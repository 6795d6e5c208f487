"""Cases solved by cell-centred finite volumes on the unit interval."""

import math

import numpy as np
from scipy.linalg import solve_banded

from benchmarks.yardstick.stepping import steps
from gpy_mufi.problems import Problem


def _diffusion(cells: int, diffusivity: float) -> np.ndarray:
    """Net diffusive outflow of each cell with both ends sealed, as upper, main and lower diagonals."""
    bands = np.outer([-1.0, 2.0, -1.0], np.ones(cells))
    bands[1, 0] -= 1
    bands[1, -1] -= 1
    return diffusivity * cells**2 * bands


def solve_slab(biot: float, diffusivity: float, source: float, h: float, dt: float) -> float:
    """Mean at time 1 of `T' = diffusivity (T_zz + source)`, from `T = 1`, with one face insulated and one cooled."""
    cells = round(1 / h)
    outflow = _diffusion(cells, diffusivity)
    outflow[1, -1] += diffusivity * cells / (1 / biot + 0.5 / cells)  # the film and half a cell, in series
    temperature = np.ones(cells)
    for step in steps(1.0, dt):
        implicit = step * outflow
        implicit[1] += 1
        temperature = solve_banded((1, 1), implicit, temperature + step * diffusivity * source)
    return float(temperature.mean())


def exact_slab(biot: float, diffusivity: float, source: float) -> float:
    """A series over the roots of `mu tan(mu) = biot`, found by Newton's method."""
    branch = np.pi * np.arange(200)
    mu = branch + 1.0
    for _ in range(8):
        mu -= (mu - branch - np.arctan(biot / mu)) / (1 + biot / (mu**2 + biot**2))
    weight = 2 * biot**2 / (mu**2 * (mu**2 + biot**2 + biot))
    decay = np.exp(-diffusivity * mu**2)
    return float(weight @ (decay + source * (1 - decay) / mu**2))


SLAB = Problem(
    inputs={"biot": (3.0, 10.0), "diffusivity": (0.1, 0.3), "source": (0.0, 1.0)},
    fidelities={"h": {"cells": (2, 8)}, "dt": (0.025, 0.1)},
    solve=solve_slab,
    exact=exact_slab,
    cost_exponents=(1.0, 1.0),
)


def solve_reactor(
    velocity: float, dispersion: float, forming: float, decaying: float, feed_a: float, feed_b: float, h: float
) -> float:
    """Outlet concentration of B in the first-order chain A -> B -> C, with Danckwerts' boundary conditions."""
    cells = round(1 / h)

    def concentration(rate: float, feed: float, production: np.ndarray) -> np.ndarray:
        outflow = _diffusion(cells, dispersion)
        outflow[1] += velocity * cells + rate
        outflow[2] -= velocity * cells
        production[0] += velocity * cells * feed
        return solve_banded((1, 1), outflow, production)

    a = concentration(forming, feed_a, np.zeros(cells))
    return float(concentration(decaying, feed_b, forming * a)[-1])


def exact_reactor(
    velocity: float, dispersion: float, forming: float, decaying: float, feed_a: float, feed_b: float
) -> float:
    """The chain decouples into two single reactions, each with a closed form."""
    peclet = velocity / dispersion

    def surviving(rate: float) -> float:
        q = math.sqrt(1 + 4 * rate / (velocity * peclet))
        return 4 * q * math.exp(peclet * (1 - q) / 2) / ((1 + q) ** 2 - (1 - q) ** 2 * math.exp(-q * peclet))

    formed = forming / (forming - decaying) * (surviving(decaying) - surviving(forming))
    return feed_a * formed + feed_b * surviving(decaying)


REACTOR = Problem(
    inputs={
        "velocity": (0.8, 1.2),
        "dispersion": (0.01, 0.05),
        "forming": (2.0, 3.0),
        "decaying": (0.4, 0.8),
        "feed_a": (0.9, 1.1),
        "feed_b": (0.0, 0.1),
    },
    fidelities={"h": {"cells": (4, 40)}},
    solve=solve_reactor,
    exact=exact_reactor,
    cost_exponents=(1.0,),
)

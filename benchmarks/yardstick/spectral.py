"""Computations whose error falls exponentially with `1 / h`, which counts modes, points or iterations."""

import math

import numpy as np
from numpy.polynomial import chebyshev
from scipy.linalg import toeplitz
from scipy.special import ellipk, ive

from gpy_mufi.problems import Problem


def solve_crystal(depth: float, sharpness: float, h: float) -> float:
    """The ground state's energy in a lattice of wells `-depth exp(sharpness (cos x - 1))`, by plane waves."""
    waves = np.arange(-round(1 / h), round(1 / h) + 1)
    potential = toeplitz(-depth * ive(np.arange(len(waves)), sharpness))
    return float(np.linalg.eigvalsh(np.diag(waves**2 / 2) + potential)[0])


def exact_crystal(depth: float, sharpness: float) -> float:
    return solve_crystal(depth, sharpness, 1 / 48)


CRYSTAL = Problem(
    inputs={"depth": (8.0, 30.0), "sharpness": (3.0, 12.0)},
    fidelities={"h": {"cells": (3, 12)}},
    solve=solve_crystal,
    exact=exact_crystal,
    cost_exponents=(2.0,),
)


def solve_coil(radius: float, height: float, h: float) -> float:
    """The potential close to a charged ring of unit radius, by the trapezoidal rule."""
    angle = 2 * math.pi * np.arange(round(1 / h)) / round(1 / h)
    return float(np.mean((1 + radius**2 + height**2 - 2 * radius * np.cos(angle)) ** -0.5))


def exact_coil(radius: float, height: float) -> float:
    far = (1 + radius) ** 2 + height**2
    return float(2 / math.pi * ellipk(4 * radius / far) / math.sqrt(far))


COIL = Problem(
    inputs={"radius": (0.7, 1.3), "height": (0.15, 0.4)},
    fidelities={"h": {"cells": (6, 36)}},
    solve=solve_coil,
    exact=exact_coil,
    cost_exponents=(1.0,),
)

_LAYERS = 24


def _scattering(albedo: float, depth: float, slant: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For the layers of a cloud: what each scatters into each, what the sun gives them, and what escapes upwards."""
    edges = np.linspace(0, depth, _LAYERS + 1)
    offsets = edges - (edges[:-1] + edges[1:])[:, None] / 2
    transfer = albedo / 2 * np.diff(np.sign(offsets) * -np.expm1(-np.abs(offsets)))
    return transfer, -albedo * np.diff(np.exp(-slant * edges)), np.exp(-(edges[:-1] + edges[1:]) / 2) / 2


def solve_cloud(albedo: float, depth: float, slant: float, h: float) -> float:
    """The share of sunlight that a cloud reflects, after `1 / h` source iterations."""
    transfer, direct, escape = _scattering(albedo, depth, slant)
    source = np.zeros(_LAYERS)
    for _ in range(round(1 / h)):
        source = direct + transfer @ source
    return float(escape @ source)


def exact_cloud(albedo: float, depth: float, slant: float) -> float:
    transfer, direct, escape = _scattering(albedo, depth, slant)
    return float(escape @ np.linalg.solve(np.eye(_LAYERS) - transfer, direct))


CLOUD = Problem(
    inputs={"albedo": (0.8, 0.99), "depth": (2.0, 5.0), "slant": (1.0, 2.0)},
    fidelities={"h": {"cells": (3, 24)}},
    solve=solve_cloud,
    exact=exact_cloud,
    cost_exponents=(1.0,),
)


def solve_pellet(thiele: float, flow: float, h: float) -> float:
    """The flux into a catalyst, `u'(1)` of `u'' - flow u' = thiele² u` with `u(±1) = 1`, by Chebyshev collocation."""
    degree = round(1 / h)
    x, modes = chebyshev.chebpts2(degree + 1), np.eye(degree + 1)
    value, first, second = (chebyshev.chebval(x, chebyshev.chebder(modes, k)).T for k in range(3))
    system, load = second - flow * first - thiele**2 * value, np.zeros(degree + 1)
    system[[0, -1]], load[[0, -1]] = value[[0, -1]], 1.0
    return float(first[-1] @ np.linalg.solve(system, load))


def exact_pellet(thiele: float, flow: float) -> float:
    rates = flow / 2 + np.array([1, -1]) * math.hypot(flow / 2, thiele)
    at_ends = np.exp(np.outer([-1, 1], rates))
    return float(rates * at_ends[1] @ np.linalg.solve(at_ends, [1, 1]))


PELLET = Problem(
    inputs={"thiele": (4.0, 12.0), "flow": (0.0, 6.0)},
    fidelities={"h": {"cells": (6, 18)}},
    solve=solve_pellet,
    exact=exact_pellet,
    cost_exponents=(2.0,),
)

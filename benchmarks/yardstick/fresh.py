"""Cases that no setting was chosen on. They are for final figures: one that guides a change leaves this file."""

import math

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import ellipe

from benchmarks.yardstick.cases import Case
from gpy_mufi.problems import Problem


def _duffing(state: np.ndarray, hardening: float, damping: float) -> np.ndarray:
    position, velocity = state
    return np.array([velocity, -damping * velocity - position - hardening * position**3])


def solve_spring(hardening: float, damping: float, pull: float, h: float) -> float:
    """Where a mass on a hardening spring is at t = 4 after its release, by the explicit midpoint method."""
    state, dt = np.array([pull, 0.0]), 4 / round(1 / h)
    for _ in range(round(1 / h)):
        state = state + dt * _duffing(state + dt / 2 * _duffing(state, hardening, damping), hardening, damping)
    return float(state[0])


def exact_spring(hardening: float, damping: float, pull: float) -> float:
    path = solve_ivp(lambda _, s: _duffing(s, hardening, damping), (0, 4), [pull, 0], "DOP853", rtol=1e-11, atol=1e-12)
    return float(path.y[0, -1])


def solve_harvest(growth: float, catch: float, h: float) -> float:
    """A logistic stock at t = 3 under a proportional catch, from a tenth of its capacity, by forward Euler."""
    stock = 0.1
    for _ in range(round(1 / h)):
        stock += 3 / round(1 / h) * stock * (growth * (1 - stock) - catch)
    return stock


def exact_harvest(growth: float, catch: float) -> float:
    rate = growth - catch
    return rate / (growth + (10 * rate - growth) * math.exp(-3 * rate))


def solve_notch(radius: float, bending: float, h: float) -> float:
    """The largest cell average of a beam's stress: a bending stress, and one that decays from a notch at its end."""
    edges = np.linspace(0, 1, round(1 / h) + 1)
    integral = -bending * np.cos(math.pi * edges) / math.pi - 0.25 * math.sqrt(radius) / (1 + edges / radius)
    return float(np.diff(integral).max() * round(1 / h))


def exact_notch(radius: float, bending: float) -> float:
    x = np.linspace(0, 1, 40001)
    return float((bending * np.sin(math.pi * x) + 0.25 / math.sqrt(radius) / (1 + x / radius) ** 2).max())


def solve_perimeter(eccentricity: float, size: float, h: float) -> float:
    """The perimeter of an ellipse, from `1 / h` terms of its series in the eccentricity."""
    k = np.arange(1, round(1 / h))
    terms = np.cumprod((1 - 0.5 / k) * eccentricity) ** 2 / (2 * k - 1)
    return float(2 * math.pi * size * (1 - terms.sum()))


def exact_perimeter(eccentricity: float, size: float) -> float:
    return float(4 * size * ellipe(eccentricity**2))


def solve_furnace(wall: float, load: float, h: float) -> float:
    """The radiation that leaves a furnace's load, after `1 / h` reflections between it and the wall."""
    radiosity = 0.0
    for _ in range(round(1 / h)):
        radiosity = 1 - load + load * (0.5 * (1 - wall) + wall * radiosity)
    return radiosity


def exact_furnace(wall: float, load: float) -> float:
    return (1 - load + 0.5 * load * (1 - wall)) / (1 - load * wall)


FRESH = {
    "spring": Case(
        Problem(
            {"hardening": (0.2, 1.5), "damping": (0.1, 0.5), "pull": (0.8, 1.4)},
            {"h": {"cells": (14, 140)}},
            solve_spring,
            exact_spring,
            (1.0,),
        ),
        budget=1260.0,
        order=(2.0,),
        description="A mass on a hardening spring, explicit midpoint method",
        group="fresh",
    ),
    "harvest": Case(
        Problem(
            {"growth": (1.0, 2.5), "catch": (0.1, 0.7)}, {"h": {"cells": (6, 72)}}, solve_harvest, exact_harvest, (1.0,)
        ),
        budget=540.0,
        order=(1.0,),
        description="A logistic stock, forward Euler",
        group="fresh",
    ),
    "notch": Case(
        Problem(
            {"radius": (0.015, 0.08), "bending": (1.0, 1.6)},
            {"h": {"cells": (20, 320)}},
            solve_notch,
            exact_notch,
            (1.0,),
        ),
        budget=3000.0,
        order=(1.0,),
        description="Largest cell average of a stress; an unresolved peak",
        group="fresh",
    ),
    "perimeter": Case(
        Problem(
            {"eccentricity": (0.7, 0.95), "size": (1.0, 1.2)},
            {"h": {"cells": (2, 20)}},
            solve_perimeter,
            exact_perimeter,
            (1.0,),
        ),
        budget=180.0,
        order=(math.inf,),
        description="Perimeter of an ellipse, a truncated series; exponential",
        group="fresh",
    ),
    "furnace": Case(
        Problem(
            {"wall": (0.6, 0.95), "load": (0.6, 0.9)}, {"h": {"cells": (2, 24)}}, solve_furnace, exact_furnace, (1.0,)
        ),
        budget=180.0,
        order=(math.inf,),
        description="Radiation in a furnace, reflections counted; exponential",
        group="fresh",
    ),
}

"""Cases solved by quadrature and by stepping an ordinary differential equation."""

import math

import numpy as np

from benchmarks.yardstick.stepping import steps
from gpy_mufi.problems import Problem

_GRAVITY = 9.81


def solve_pond(inflow: float, drainage: float, dt: float) -> float:
    """`V' = inflow - drainage V` for an hour of rain, then an hour without. What exceeds `V = 1` spills."""
    volume = 0.0
    for rain in (inflow, 0.0):
        for step in steps(1.0, dt):
            volume = min(1.0, volume + step * (rain - drainage * volume))
    return float(volume)


def exact_pond(inflow: float, drainage: float) -> float:
    decay = math.exp(-drainage)
    return min(1.0, inflow / drainage * (1 - decay)) * decay


POND = Problem(
    inputs={"inflow": (0.8, 2.0), "drainage": (0.5, 1.2)},
    fidelities={"dt": (0.025, 0.25)},
    solve=solve_pond,
    exact=exact_pond,
    cost_exponents=(1.0,),
)


def solve_tank(bottom: float, top: float, depth: float, orifice: float, discharge: float, h: float) -> float:
    """Minutes to empty: the integral over the level of surface area over outflow. Radii and depth are in metres."""
    layers = round(1 / h)
    level = (np.arange(layers) + 0.5) / layers
    radius = bottom + (top - bottom) * level
    outflow = discharge * orifice**2 * np.sqrt(2 * _GRAVITY * depth * level)
    return float(depth * np.mean(radius**2 / outflow) / 60)


def exact_tank(bottom: float, top: float, depth: float, orifice: float, discharge: float) -> float:
    flare = top - bottom
    integral = 2 * bottom**2 + 4 / 3 * bottom * flare + 2 / 5 * flare**2
    return integral * math.sqrt(depth / (2 * _GRAVITY)) / (discharge * orifice**2) / 60


TANK = Problem(
    inputs={
        "bottom": (0.6, 1.0),
        "top": (1.0, 1.4),
        "depth": (2.0, 3.0),
        "orifice": (0.025, 0.03),
        "discharge": (0.6, 0.7),
    },
    fidelities={"h": {"cells": (4, 64)}},
    solve=solve_tank,
    exact=exact_tank,
    cost_exponents=(1.0,),
)

"""Cases with a memory: sums over the past against a singular kernel."""

import math

import numpy as np
from scipy.integrate import quad

from gpy_mufi.problems import Problem


def solve_damper(frequency: float, phase: float, h: float) -> float:
    """The force at time 1 in a viscoelastic damper: the half derivative of its harmonic stroke, by the L1 rule."""
    count = round(1 / h)
    time = np.linspace(0, 1, count + 1)
    speed = count * np.diff(np.sin(frequency * time + phase))
    return float(-2 * speed @ np.diff(np.sqrt(1 - time)) / math.sqrt(math.pi))


def exact_damper(frequency: float, phase: float) -> float:
    """Putting `time = 1 - s²` leaves a smooth integrand."""
    return 2 * frequency * quad(lambda s: math.cos(frequency * (1 - s**2) + phase), 0, 1)[0] / math.sqrt(math.pi)


DAMPER = Problem(
    inputs={"frequency": (3.0, 6.0), "phase": (0.0, 1.0)},
    fidelities={"h": {"cells": (4, 16)}},
    solve=solve_damper,
    exact=exact_damper,
    cost_exponents=(2.0,),
)


def solve_brake(flux: float, fade: float, effusivity: float, duration: float, ambient: float, h: float) -> float:
    """The surface temperature of a thick disc after a fading heat flux, by Duhamel's integral and rectangles."""
    count = round(1 / h)
    time = np.arange(count) / count
    heat = np.mean(flux * (1 - fade * time) / np.sqrt(1 - time))
    return float(ambient + heat * math.sqrt(duration / math.pi) / effusivity)


def exact_brake(flux: float, fade: float, effusivity: float, duration: float, ambient: float) -> float:
    return ambient + flux * (2 - 4 / 3 * fade) * math.sqrt(duration / math.pi) / effusivity


BRAKE = Problem(
    inputs={
        "flux": (0.8e6, 1.2e6),
        "fade": (0.0, 0.5),
        "effusivity": (11e3, 14e3),
        "duration": (3.0, 5.0),
        "ambient": (0.0, 40.0),
    },
    fidelities={"h": {"cells": (4, 64)}},
    solve=solve_brake,
    exact=exact_brake,
    cost_exponents=(1.0,),
)

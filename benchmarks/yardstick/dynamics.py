"""Cases that follow a body's motion in time."""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq
from scipy.special import ellipj, ellipk

from benchmarks.yardstick.stepping import steps
from gpy_mufi.problems import Problem

# Butcher's tableaux: a row for each stage after the first, then the weights.
_HEUN = ((1.0,), (1 / 2, 1 / 2))
_KUTTA = ((1 / 2,), (-1.0, 2.0), (1 / 6, 2 / 3, 1 / 6))
_CLASSICAL = ((1 / 2,), (0.0, 1 / 2), (0.0, 0.0, 1.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6))


def _advance(rate: Callable[..., tuple], state: np.ndarray, dt: float, tableau: tuple) -> np.ndarray:
    """One step of an explicit Runge-Kutta method."""
    stages = [rate(*state)]
    for row in tableau[:-1]:
        stages.append(rate(*(state + dt * np.dot(row, stages))))
    return state + dt * np.dot(tableau[-1], stages)


def solve_pendulum(amplitude: float, h: float) -> float:
    """The angle at time 5 after release from rest, in `1 / h` steps."""
    state, count = np.array([amplitude, 0.0]), round(1 / h)
    for _ in range(count):
        state = _advance(lambda angle, speed: (speed, -math.sin(angle)), state, 5 / count, _CLASSICAL)
    return float(state[0])


def exact_pendulum(amplitude: float) -> float:
    k = math.sin(amplitude / 2)
    return 2 * math.asin(k * ellipj(ellipk(k**2) - 5, k**2)[0])


PENDULUM = Problem(
    inputs={"amplitude": (0.5, 2.5)},
    fidelities={"h": {"cells": (6, 60)}},
    solve=solve_pendulum,
    exact=exact_pendulum,
    cost_exponents=(1.0,),
)


def solve_orbit(eccentricity: float, duration: float, h: float) -> float:
    """A planet's distance from the major axis, some time after its closest approach. A revolution takes 2π."""

    def rate(position: complex, velocity: complex) -> tuple[complex, complex]:
        return velocity, -position / abs(position) ** 3

    state, count = np.array([1 - eccentricity, 1j * math.sqrt((1 + eccentricity) / (1 - eccentricity))]), round(1 / h)
    for _ in range(count):
        state = _advance(rate, state, duration / count, _KUTTA)
    return float(state[0].imag)


def exact_orbit(eccentricity: float, duration: float) -> float:
    anomaly = brentq(lambda angle: angle - eccentricity * math.sin(angle) - duration, 0, 2 * math.pi)
    return math.sqrt(1 - eccentricity**2) * math.sin(anomaly)


ORBIT = Problem(
    inputs={"eccentricity": (0.2, 0.5), "duration": (3.0, 5.0)},
    fidelities={"h": {"cells": (10, 100)}},
    solve=solve_orbit,
    exact=exact_orbit,
    cost_exponents=(1.0,),
)


def solve_landing(speed: float, dt: float) -> float:
    """The flight time of a ball thrown upwards against linear drag. It ends with the first step below the ground."""
    state, count = np.array([0.0, speed]), 0
    while state[0] >= 0:
        state, count = _advance(lambda _, rise: (rise, -1 - rise), state, dt, _HEUN), count + 1
    return count * dt


def exact_landing(speed: float) -> float:
    return float(brentq(lambda time: (1 + speed) * (1 - math.exp(-time)) - time, math.log1p(speed), 1 + speed))


LANDING = Problem(
    inputs={"speed": (0.5, 2.0)},
    fidelities={"dt": (0.02, 0.2)},
    solve=solve_landing,
    exact=exact_landing,
    cost_exponents=(1.0,),
)


def solve_clutch(torque: float, drag: float, dt: float) -> float:
    """The speed at time 1 of a braked wheel, which an equal flywheel drives through a clutch that slips, then grips."""
    flywheel, wheel = 1.0, 0.0
    for step in steps(1.0, dt):
        flywheel, wheel = flywheel - step * torque, wheel + step * (torque - drag * wheel)
        if wheel > flywheel:
            flywheel = wheel = (flywheel + wheel) / 2
    return float(wheel)


def exact_clutch(torque: float, drag: float) -> float:
    def slipping(time: float) -> float:
        return torque / drag * (1 - math.exp(-drag * time))

    grip = min(1.0, brentq(lambda time: 1 - torque * time - slipping(time), 0, 1 / torque))
    return slipping(grip) * math.exp(-drag * (1 - grip) / 2)


CLUTCH = Problem(
    inputs={"torque": (0.4, 0.9), "drag": (0.3, 1.0)},
    fidelities={"dt": (0.025, 0.25)},
    solve=solve_clutch,
    exact=exact_clutch,
    cost_exponents=(1.0,),
)

"""The table of cases: which problem, on what budget, in which group."""

import math
from dataclasses import dataclass
from typing import Literal

from benchmarks.yardstick.convolutions import BRAKE, DAMPER
from benchmarks.yardstick.dynamics import CLUTCH, LANDING, ORBIT, PENDULUM
from benchmarks.yardstick.finite_differences import BUCKLING, OPTION, PULSE, TORSION
from benchmarks.yardstick.finite_elements import DUCT, MEMBRANE
from benchmarks.yardstick.finite_volumes import REACTOR, SLAB
from benchmarks.yardstick.integrators import POND, TANK
from benchmarks.yardstick.lines import CABLE, EXCHANGER, SHAFT, TAPER
from benchmarks.yardstick.monte_carlo import SHIELD
from benchmarks.yardstick.peaks import BUMPER, HOTSPOT, SUCTION, WING
from benchmarks.yardstick.spectral import CLOUD, COIL, CRYSTAL, PELLET
from benchmarks.yardstick.spreading import DYE, WELD
from benchmarks.yardstick.superpositions import CANAL, RING, ROOM, SPEAKERS
from gpy_mufi.problems import Problem, load_problem


@dataclass(frozen=True)
class Case:
    """A problem, a budget in the units of its cost, and its true order in each fidelity, infinite if exponential."""

    problem: Problem
    budget: float
    order: tuple[float, ...]
    description: str
    group: Literal["power law", "unresolved peak", "exponential", "Monte Carlo", "fresh"] = "power law"


# Budgets buy 70 to 100 of the cheapest runs, or up to 200 with four inputs or a peak.
CASES: dict[str, Case] = {
    "poisson-maximum": Case(
        load_problem("poisson", response="maximum"),
        budget=1500.0,
        order=(2.0,),
        description="Largest nodal value of a Poisson solution, linear triangles; ragged",
    ),
    "poisson-quadratic": Case(
        load_problem("poisson", element="quadratic"),
        budget=1500.0,
        order=(4.0,),
        description="Average of a Poisson solution, quadratic triangles",
    ),
    "membrane": Case(
        MEMBRANE,
        budget=800.0,
        order=(4 / 3,),
        description="Lowest frequency of a membrane with a re-entrant corner, linear triangles; pre-asymptotic",
    ),
    "buckling": Case(
        BUCKLING,
        budget=1600.0,
        order=(2.0,),
        description="Buckling load of a plate, central differences; a kink where the mode changes",
    ),
    "slab": Case(
        SLAB,
        budget=2000.0,
        order=(2.0, 1.0),
        description="Mean temperature of a quenched slab, finite volumes and backward Euler",
    ),
    "reactor": Case(
        REACTOR,
        budget=600.0,
        order=(1.0,),
        description="Yield of a tubular reactor, upwind finite volumes",
    ),
    "torsion": Case(
        TORSION,
        budget=1400.0,
        order=(1.0,),
        description="Torsion constant of an elliptical shaft, differences on a staircase boundary; ragged",
    ),
    "pulse": Case(
        PULSE,
        budget=12000.0,
        order=(3.0,),
        description="A tracer pulse carried round a loop, third-order upwinding and Runge-Kutta; pre-asymptotic",
    ),
    "duct": Case(
        DUCT,
        budget=800.0,
        order=(4.0,),
        description="Sound pressure at the end of a duct, biquadratic elements; pre-asymptotic",
    ),
    "pond": Case(
        POND,
        budget=360.0,
        order=(1.0,),
        description="Water left in a pond after a storm, forward Euler; a kink where it starts to spill",
    ),
    "option": Case(
        OPTION,
        budget=900.0,
        order=(2.0, 2.0),
        description="Price of a European put, central differences and BDF2; ragged",
    ),
    "tank": Case(
        TANK,
        budget=600.0,
        order=(0.5,),
        description="Time to drain a conical tank, midpoint rule on a singular integrand",
    ),
    "room": Case(
        ROOM,
        budget=480.0,
        order=(2.0,),
        description="Temperature of a room under two cycles, trapezoidal rule; a sum of parts",
    ),
    "ring": Case(
        RING,
        budget=9000.0,
        order=(2.0,),
        description="Deflection of a bedded ring under two loads, central differences; a sum of parts",
    ),
    "cable": Case(
        CABLE,
        budget=360.0,
        order=(2.0,),
        description="Largest nodal sag of a cable, central differences; ragged",
    ),
    "pendulum": Case(
        PENDULUM,
        budget=540.0,
        order=(4.0,),
        description="Angle of a pendulum at large amplitude, the classical Runge-Kutta method",
    ),
    "damper": Case(
        DAMPER,
        budget=1400.0,
        order=(1.5,),
        description="Force in a viscoelastic damper, the L1 rule for a half derivative; pre-asymptotic",
    ),
    "shaft": Case(
        SHAFT,
        budget=90.0,
        order=(2.0,),
        description="Lowest frequency of a shaft, linear elements; a kink where the mode changes",
    ),
    "dye": Case(
        DYE,
        budget=8000.0,
        order=(2.0, 1.0),
        description="Dye carried round a ring, central differences and backward Euler",
    ),
    "exchanger": Case(
        EXCHANGER,
        budget=600.0,
        order=(1.0,),
        description="Outlet temperature of a heat exchanger, upwind finite volumes",
    ),
    "landing": Case(
        LANDING,
        budget=450.0,
        order=(1.0,),
        description="Flight time of a ball, Heun's method with no search for the event; ragged",
    ),
    "orbit": Case(
        ORBIT,
        budget=900.0,
        order=(3.0,),
        description="Position of a planet, Kutta's third-order method; pre-asymptotic",
    ),
    "taper": Case(
        TAPER,
        budget=630.0,
        order=(4.0,),
        description="A wave in a graded medium, Numerov's method; pre-asymptotic",
    ),
    "clutch": Case(
        CLUTCH,
        budget=360.0,
        order=(1.0,),
        description="Speed of a wheel driven through a clutch, forward Euler; a kink where it grips",
    ),
    "weld": Case(
        WELD,
        budget=1000.0,
        order=(2.0, 2.0),
        description="Mean temperature of a cooling bar, central differences and implicit Runge-Kutta; ragged",
    ),
    "brake": Case(
        BRAKE,
        budget=600.0,
        order=(0.5,),
        description="Surface temperature of a brake disc, rectangles on a singular integrand",
    ),
    "speakers": Case(
        SPEAKERS,
        budget=240.0,
        order=(2.0,),
        description="Pressure from two line sources, midpoint rule; a sum of parts",
    ),
    "canal": Case(
        CANAL,
        budget=144000.0,
        order=(1.0,),
        description="Level under two drifting waves, upwind differences; a sum of parts",
    ),
    "wing": Case(
        WING,
        budget=28800.0,
        order=(1.0,),
        description="Peak speed on an ellipse, source panels; a thin nose",
        group="unresolved peak",
    ),
    "hotspot": Case(
        HOTSPOT,
        budget=2400.0,
        order=(1.0,),
        description="Hottest cell of a fin, finite volumes; a thin layer at one end",
        group="unresolved peak",
    ),
    "bumper": Case(
        BUMPER,
        budget=750.0,
        order=(1.0,),
        description="Peak force on a sprung mass, backward Euler; a short impact",
        group="unresolved peak",
    ),
    "suction": Case(
        SUCTION,
        budget=2400.0,
        order=(1.0,),
        description="Peak shear in a channel, upwind differences; a boundary layer",
        group="unresolved peak",
    ),
    "crystal": Case(
        CRYSTAL,
        budget=900.0,
        order=(math.inf,),
        description="Ground state in a lattice, plane waves",
        group="exponential",
    ),
    "coil": Case(
        COIL,
        budget=540.0,
        order=(math.inf,),
        description="Potential close to a ring, trapezoidal rule on a periodic integrand",
        group="exponential",
    ),
    "cloud": Case(
        CLOUD,
        budget=300.0,
        order=(math.inf,),
        description="Reflectance of a cloud, source iterations",
        group="exponential",
    ),
    "pellet": Case(
        PELLET,
        budget=3200.0,
        order=(math.inf,),
        description="Flux into a catalyst, Chebyshev collocation",
        group="exponential",
    ),
    "shield": Case(
        SHIELD,
        budget=25000.0,
        order=(0.5,),
        description="Transmission through a shield, particle histories",
        group="Monte Carlo",
    ),
}

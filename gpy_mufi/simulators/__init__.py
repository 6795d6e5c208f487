"""Running programs and reading their results. Remote workers import this package, so it loads no torch."""

from gpy_mufi.simulators.command import Command
from gpy_mufi.simulators.field import Field
from gpy_mufi.simulators.results import SimulatorError

__all__ = ["Command", "Field", "SimulatorError"]

"""Initial designs, and their Fisher information."""

from gpy_mufi.designs.fisher import fisher_information
from gpy_mufi.designs.initial import DESIGNS, initial_design

__all__ = ["DESIGNS", "fisher_information", "initial_design"]

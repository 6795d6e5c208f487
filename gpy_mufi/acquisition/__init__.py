"""Where to run next, and what a run costs."""

from gpy_mufi.acquisition.cost import PowerLawCost
from gpy_mufi.acquisition.criterion import IMSPEReduction, LogIMSPEReduction, imspe
from gpy_mufi.acquisition.proposal import NothingToProposeError, propose

__all__ = ["IMSPEReduction", "LogIMSPEReduction", "NothingToProposeError", "PowerLawCost", "imspe", "propose"]

"""Acquisition functions, the search for the next runs, and the cost of a run."""

from gpy_mufi.acquisition.answer import Answer
from gpy_mufi.acquisition.cost import PowerLawCost
from gpy_mufi.acquisition.criterion import IMSPEReduction, LogIMSPEReduction, imspe
from gpy_mufi.acquisition.goals import LogMeanReduction, LogOptimumReduction, LogProbabilityReduction
from gpy_mufi.acquisition.proposal import NothingToProposeError, propose

__all__ = [
    "Answer",
    "IMSPEReduction",
    "LogIMSPEReduction",
    "LogMeanReduction",
    "LogOptimumReduction",
    "LogProbabilityReduction",
    "NothingToProposeError",
    "PowerLawCost",
    "imspe",
    "propose",
]

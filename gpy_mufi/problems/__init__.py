"""Built-in solvers whose exact answers are known, for trying and judging surrogates."""

from gpy_mufi.problems.problem import Problem
from gpy_mufi.problems.registry import load_problem

__all__ = ["Problem", "load_problem"]

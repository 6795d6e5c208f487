"""Built-in solvers whose exact answers are known, for trying out and evaluating surrogates."""

from gpy_mufi.problems.registry import Problem, load_problem

__all__ = ["Problem", "load_problem"]

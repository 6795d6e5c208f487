"""The methods that the studies compare with, and the solvers of fields."""

import numpy as np
import pytest

from benchmarks.classical import least_squares, richardson, roache
from benchmarks.fields.problems import PROBLEMS
from benchmarks.single_mesh import richardson_pairs, single_mesh
from benchmarks.task import Task
from gpy_mufi import PowerLawCost
from gpy_mufi.problems import Problem


@pytest.mark.parametrize("method", [richardson, roache, least_squares])
def test_each_is_exact_for_a_second_order_error(method):
    h = np.array([0.1, 0.15, 0.2, 0.3, 0.4])
    value, half_width = method(h, 3 + 2 * h**2, 0.0)
    assert value == pytest.approx(3, abs=1e-6)
    assert 1.2 * 0.02 < half_width < 3.1 * 0.02


@pytest.mark.parametrize(("name", "order"), [("profile", 2), ("history", 2), ("sheet", 2), ("front", 1), ("quench", 1)])
def test_the_fields_converge_at_their_order(name, order):
    problem = PROBLEMS[name]
    fields = [problem.solve(0.4, 0.6, *(factor * high for _, high in problem.cells.values())) for factor in (1, 3)]
    coarse, fine = (np.std(field.values - problem.exact(0.4, 0.6, field.coordinates)) for field in fields)
    assert np.log(coarse / fine) / np.log(3) == pytest.approx(order, abs=0.3)


def test_the_shock_tube_has_sods_densities_and_converges_to_them():
    problem = PROBLEMS["tube"]
    assert problem.exact(0.5, 0.5, np.array([[0.6], [0.8]])) == pytest.approx([0.42632, 0.26557], abs=1e-5)
    field = problem.solve(0.5, 0.5, 400)
    assert np.abs(field.values - problem.exact(0.5, 0.5, field.coordinates)).mean() < 0.003


def test_a_single_mesh_keeps_the_error_of_the_finest_that_it_affords_and_pairs_remove_it():
    problem = Problem({"x": (0, 1)}, {"h": {"cells": (2, 16)}}, lambda x, h: x + h**2, lambda x: x, (1.0,))
    task = Task(problem, PowerLawCost(1.0), budget=40)
    assert single_mesh(task, seed=0)["rmse"] == pytest.approx(0.1**2, rel=0.1)  # four runs of ten cells
    assert richardson_pairs(task, seed=0, order=2.0)["rmse"] < 1e-4

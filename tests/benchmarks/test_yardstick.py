import math
import pickle

import numpy as np
import pytest
from scipy.stats import qmc

from benchmarks.accuracy import PROBLEMS as CASES
from benchmarks.yardstick import DIVERGENT

# Cases whose errors in the other fidelity would hide the one being measured, unless it is this fine.
NEGLIGIBLE = {
    "slab": {"h": 1 / 400, "dt": 2e-4},
    "option": {"h": 4e-4, "dt": 2e-3},
    "dye": {"h": 1 / 2000, "dt": 2e-4},
    "weld": {"h": 1 / 4000, "dt": 2e-3},
}
# The points that it takes to average out a ragged error.
RAGGED = {"poisson-maximum": 24, "option": 12, "cable": 24, "landing": 48, "weld": 12, "clutch": 12}
PEAKS = ["wing", "hotspot", "bumper", "suction", "notch"]
EXPONENTIAL = [name for name, case in CASES.items() if case.order == (math.inf,)]
POWER_LAWS = [name for name in CASES if name not in [*PEAKS, *EXPONENTIAL, "shield"]]


def sample(problem, n):
    low, high = np.array(list(problem.inputs.values())).T
    unit = qmc.LatinHypercube(len(low), seed=0).random(n)
    return [dict(zip(problem.inputs, row, strict=True)) for row in low + (high - low) * unit]


def extremes(problem):
    """The finest and the coarsest value of each fidelity."""
    ranges = {
        name: (1 / spec["cells"][1], 1 / spec["cells"][0]) if isinstance(spec, dict) else spec
        for name, spec in problem.fidelities.items()
    }
    return {name: low for name, (low, _) in ranges.items()}, {name: high for name, (_, high) in ranges.items()}


def rms_error(problem, points, fidelities):
    return math.sqrt(np.mean([(problem.solve(**x, **fidelities) - problem.exact(**x)) ** 2 for x in points]))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "index"), [(name, j) for name in POWER_LAWS for j in range(len(CASES[name].order))])
def test_converges_to_the_exact_answer_at_the_stated_order(name, index):
    problem = CASES[name].problem
    fidelity = list(problem.fidelities)[index]
    finest = extremes(problem)[0][fidelity]
    others = NEGLIGIBLE.get(name, {})
    sizes = finest / np.array([1, 2] if others else [1, 2, 3, 4])
    points = sample(problem, RAGGED.get(name, 3))
    errors = [rms_error(problem, points, {**others, fidelity: size}) for size in sizes]
    if name in ("membrane", "damper"):
        # Its second-order error fades only slowly beside the leading one, so cancel it by Richardson's rule.
        sizes, errors = sizes[:2], [4 * errors[1] - errors[0], 4 * errors[3] - errors[1]]
    assert np.polyfit(np.log(sizes), np.log(errors), 1)[0] == pytest.approx(CASES[name].order[index], rel=0.1)


def test_the_monte_carlo_error_is_binomial():
    problem = CASES["shield"].problem
    found, exact = np.array([(problem.solve(**x, h=1e-3), problem.exact(**x)) for x in sample(problem, 200)]).T
    z_scores = (found - exact) / np.sqrt(exact * (1 - exact) / 1000)
    assert (z_scores.mean(), z_scores.std()) == pytest.approx((0, 1), abs=0.2)


@pytest.mark.parametrize("name", PEAKS)
def test_a_peak_is_missed_only_at_some_inputs_and_resolved_by_far_finer_meshes(name):
    problem = CASES[name].problem
    (finest, coarsest), points = extremes(problem), sample(problem, 12)
    errors = np.abs([problem.solve(**x, **coarsest) - problem.exact(**x) for x in points])
    assert errors.max() > 20 * errors.min()
    worst = [points[errors.argmax()]]
    assert rms_error(problem, worst, {key: size / 4 for key, size in finest.items()}) < 0.1 * errors.max()


@pytest.mark.parametrize("name", EXPONENTIAL)
def test_the_observed_order_of_an_exponential_error_keeps_rising(name):
    problem = CASES[name].problem
    (finest, coarsest), points = extremes(problem), sample(problem, 4)
    errors = [rms_error(problem, points, {"h": h}) for h in np.geomspace(coarsest["h"], finest["h"], 3)]
    coarse, fine = -np.diff(np.log(errors))
    assert fine > 1.4 * coarse > 0


@pytest.mark.parametrize("name", CASES)
def test_costs_and_budget_leave_a_real_choice(name):
    case = CASES[name]
    most_expensive, cheapest = (
        math.prod(t**-power for t, power in zip(corner.values(), case.problem.cost_exponents, strict=True))
        for corner in extremes(case.problem)
    )
    most_runs = 200 if name in PEAKS else 150 if len(case.problem.inputs) >= 4 else 100
    assert 70 <= round(case.budget / cheapest) <= most_runs
    low, high = (8, 20) if case.group == "power law" else (5, 64)
    assert low <= most_expensive / cheapest <= high


@pytest.mark.parametrize("name", CASES)
def test_a_pickled_copy_gives_the_same_answer(name):
    problem = CASES[name].problem
    point = sample(problem, 1)[0] | extremes(problem)[1]
    assert pickle.loads(pickle.dumps(problem)).solve(**point) == pytest.approx(problem.solve(**point), rel=1e-12)


@pytest.mark.parametrize(("name", "growth"), [("crack", math.sqrt(2)), ("point-load", 1.0)])
def test_divergent_increments_do_not_shrink(name, growth):
    problem = DIVERGENT[name]
    (point,) = sample(problem, 1)
    increments = np.diff([problem.solve(**point, h=1 / cells) for cells in (16, 32, 64)])
    assert increments[0] > 0
    assert increments[1] / increments[0] == pytest.approx(growth, rel=0.03)
    assert problem.exact(**point) == math.inf

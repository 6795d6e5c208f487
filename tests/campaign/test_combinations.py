"""Features break where they meet. Tiny campaigns of drawn combinations are checked against their formula."""

import math
import random
import warnings

import numpy as np
import pytest

from gpy_mufi import Campaign, Field, PowerLawCost, load_model
from gpy_mufi.report import write_report

# For each kind of second input: its description, its effect on the output, and equally likely values or quadrature.
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
SECOND_INPUTS = {
    "log": ({"bounds": (1, 100), "scale": "log"}, lambda k: 0.15 * math.log10(k), np.logspace(0.02, 1.98, 50), None),
    "integer": ({"bounds": (1, 4), "integer": True}, lambda k: 0.1 * k, [1, 2, 3, 4], None),
    "listed": ({"values": [0.5, 1.5, 2.0]}, lambda k: 0.2 * k, [0.5, 1.5, 2.0], None),
    "category": ({"choices": ["+45/-45", "a,b"]}, lambda k: 0.3 * (k == "a,b"), ["+45/-45", "a,b"], None),
    "switch": ({"choices": [True, False]}, lambda k: 0.3 * (k is True), [False, True], None),
    "normal": ({"distribution": "normal", "mean": 1, "std": 0.2}, lambda k: 0.3 * k, 1 + 0.2 * NODES, WEIGHTS),
}
FIDELITIES = {  # its description, and the size for a value
    "range": ((0.25, 1), lambda h: h),
    "listed": ({"values": [1, 0.5, 0.25]}, lambda h: h),
    "cells": ({"cells": (1, 4)}, lambda h: h),
    "count": ({"bounds": (1, 4), "target": math.inf, "integer": True}, lambda h: 1 / h),
}
GOALS = {
    "none": None,
    "optimum": {"minimize": "y"},
    "constrained": {"maximize": "x", "subject_to": ["y <= 2.6"]},
    "mean": {"mean": "y"},
    "probability": {"probability": "y > 2.5"},
}
COSTS = {
    "given": {"cost": PowerLawCost(2.0)},
    "learned": {},
    "function": {"cost": lambda X: 1 + X[:, 0]},
    "meshing": {"cost": PowerLawCost(2.0), "meshing_cost": PowerLawCost(1.0)},
}
CHOICES = {
    "second": list(SECOND_INPUTS),
    "fidelity": list(FIDELITIES),
    "goal": list(GOALS),
    "cost": list(COSTS),
    "log": [False, True],
    "other": ["none", "field", "partial"],
    "workers": [1, 2],
    "resume": [False, True],
    "report": [False, False, True],
}
RUNS = 14


def combinations(count, seed):
    """Each choice is dealt from a shuffled deck, so that a few draws already hold all of them."""
    rng = random.Random(seed)
    while True:
        decks = {name: rng.sample((options * count)[:count], count) for name, options in CHOICES.items()}
        drawn = [{name: deck[i] for name, deck in decks.items()} for i in range(count)]
        # Nobody chooses a random input.
        if not any(case["second"] == "normal" and case["goal"] in ("optimum", "constrained") for case in drawn):
            return drawn


def true_answer(goal, exact, values, weights):
    x = (np.arange(2000) + 0.5) / 2000
    y = np.array([exact(x, k) for k in values])
    if goal == "optimum":
        return y.min()
    if goal == "constrained":
        return x[(y <= 2.6).any(0)].max()
    return np.average((y if goal == "mean" else y > 2.5).mean(1), weights=weights)


@pytest.mark.slow
@pytest.mark.parametrize("case", combinations(6, seed=0), ids=lambda case: "-".join(map(str, case.values())))
def test_a_combination_of_features_learns_its_formula(case, tmp_path):
    (spec, effect, values, weights), (fidelity, size) = SECOND_INPUTS[case["second"]], FIDELITIES[case["fidelity"]]

    def exact(x, k):
        return 2 + 2 * (x - 0.3) ** 2 + effect(k)

    def simulate(x, k, h):
        result = {"y": exact(x, k) + 0.3 * size(h) ** 2}
        if case["other"] == "field":
            place = np.linspace(0, 1, round(8 / size(h)))
            result["u"] = Field(result["y"] * place**2, place)
        if case["other"] == "partial":
            result["z"] = 2 * result["y"] if x > 0.3 else math.nan
        return result | ({"cost": size(h) ** -2} if case["cost"] == "learned" else {})

    def run(max_runs):
        options = {"goal": GOALS[case["goal"]], "log_outputs": ["y"] * case["log"], **COSTS[case["cost"]]}
        limits = {"budget": 120, "initial_budget": 15, "max_runs": max_runs}
        campaign = Campaign({"x": (0, 1), "k": spec}, {"h": fidelity}, path=tmp_path, **limits, **options)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "A run lacks z")
            return campaign, campaign.run(simulate, workers=case["workers"])

    if case["resume"]:
        run(RUNS // 2)
    campaign, status = run(RUNS)
    assert (status.failed, status.pending) == (0, 0)
    assert status.spent <= 120
    for done in Campaign.open(tmp_path).runs:
        assert done.outputs["y"] == simulate(**done.point)["y"]

    def assert_near(mean, std, truth):
        """Within four standard deviations, and those small beside the output's range, which is about 1.3."""
        assert np.all(np.abs(np.asarray(mean) - truth) <= 4 * np.asarray(std) + 0.005)
        assert np.median(std) < 0.25

    points = {"x": [0.4, 0.8], "k": [values[len(values) // 2], values[len(values) // 2 - 1]]}
    truth = np.array([exact(x, k) for x, k in zip(*points.values(), strict=True)])
    assert_near(*campaign.predict(points, output="y"), truth)
    if case["other"] == "field":
        assert_near(*(part[:, -1] for part in campaign.predict(points, output="u")), truth)
    if case["other"] == "partial":
        assert_near(*(part / 2 for part in campaign.predict(points, output="z")), truth)
    if case["goal"] != "none":
        assert_near(status.answer.value, status.answer.std, true_answer(case["goal"], exact, values, weights))

    campaign.model.save(tmp_path / "model.mufi")
    loaded = load_model(tmp_path / "model.mufi").predict(points)
    assert loaded.mean.numpy() == pytest.approx(campaign.predict(points).mean.numpy())
    if case["report"]:
        write_report(campaign, tmp_path / "report.html")
        assert f"{status.done} done" in (tmp_path / "report.html").read_text(encoding="utf-8")

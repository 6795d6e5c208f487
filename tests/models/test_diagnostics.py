"""A fit's findings as data: their kind, runs, output and severity."""

import pytest
import torch

from gpy_mufi import ConvergenceWarning, Diagnostic, Surrogate, fit_surrogate
from gpy_mufi.models.diagnostics import check_convergence, check_repeats, check_scale
from tests.toys import tensor, toy


def facts(diagnostics):
    return [(found.kind, found.runs, found.output, found.severity) for found in diagnostics]


def test_an_outlier_names_its_row_and_output_and_only_the_text_has_a_remedy():
    X, Y, columns = toy(20)
    wrong = Y[:, 0].index_fill(0, torch.tensor(7), 1e6)
    with pytest.warns(ConvergenceWarning, match="robust=False") as caught:
        model = fit_surrogate(X, {"lift": Y[:, 0], "drag": wrong}, **columns)
    assert facts(model.diagnostics) == [("outlier", (7,), "drag", "warning")]
    assert [warning.message.diagnostic for warning in caught] == model.diagnostics
    assert model.models[1].summary().diagnostics == model.diagnostics
    assert "robust" not in model.diagnostics[0].message
    assert model.warnings == [str(caught[0].message)]


@pytest.mark.parametrize(
    ("sizes", "outputs", "diverging", "kinds"),
    [
        ([0.5, 0.25], [1, 2], False, []),
        ([0.5, 0.25], [1, 1], False, ["constant_output"]),
        ([0.5, 0.45], [1, 2], False, ["single_level"]),
        ([0.5, 0.25], [1, 2], True, ["no_convergence"]),
        ([0.0, 0.0], [1, 2], False, []),
    ],
)
def test_what_makes_the_exact_solution_a_guess(sizes, outputs, diverging, kinds):
    found = check_convergence(tensor(sizes)[:, None], tensor(outputs), ["h"], [diverging], "drag")
    assert facts(found) == [(kind, (), "drag", "unreliable") for kind in kinds]


def test_repeats_conflict_only_beyond_rounding():
    X = tensor([[0.5], [0.25], [0.5], [0.25], [0.1]])
    y = 1e6 + tensor([0, 100, 1e-5, 101, 50])
    found = check_repeats(X, y, [10, 11, 12, 13, 14], list("abcde"), "drag")
    assert facts(found) == [("conflicting_repeats", (11, 13), "drag", "warning")]
    assert "b and d." in found[0].message


def test_noisy_repeats_do_not_conflict():
    X, y = tensor([[0.5], [0.25], [0.5]]), tensor([1, 2, 1.5])
    assert [found.kind for found in Surrogate(X, y).diagnostics] == ["conflicting_repeats"]
    assert not Surrogate(X, y, learn_noise=True).diagnostics


def test_a_log_scale_is_advised_by_the_relative_errors():
    y = torch.logspace(0, 4, 9, dtype=torch.float64) * 3
    assert not check_scale(y, 0.05 * y, "life")
    (found,) = check_scale(y, torch.full_like(y, 50.0), "life")
    assert found.kind == "log_scale"
    assert "4 decades" in found.message


def test_a_remedy_is_given_the_first_run():
    found = Diagnostic("outlier", "Run 4 is {odd}.", runs=(4, 9))
    assert found.describe({"outlier": "Trust run {run}."}) == "Run 4 is {odd}. Trust run 4."
    assert found.describe({}) == str(found) == "Run 4 is {odd}."

"""The fit logs each decision with its evidence, and is silent by default."""

import logging
import re

import pytest
import torch

from gpy_mufi import fit_surrogate
from tests.toys import exact, tensor, toy

pytestmark = pytest.mark.filterwarnings("ignore::gpy_mufi.ConvergenceWarning")


@pytest.fixture
def logged(caplog):
    """A function that finds the number in the last message that matches a pattern, at one level."""
    caplog.set_level(logging.DEBUG, "gpy_mufi.inference")

    def number(pattern, level=logging.INFO):
        pattern = re.escape(pattern).replace("NUMBER", r"(-?[\d.]+(?:e[-+]\d+)?)").replace("ANY", ".*")
        matches = [re.search(pattern, record.getMessage()) for record in caplog.records if record.levelno == level]
        assert any(matches), caplog.text
        return float([match for match in matches if match][-1][1])

    return number


def test_nothing_is_logged_or_configured_by_default(caplog, capsys):
    X, Y, columns = toy(12)
    fit_surrogate(X, Y, **columns)
    assert not caplog.records
    assert capsys.readouterr() == ("", "")
    loggers = [logging.getLogger(name) for name in logging.root.manager.loggerDict if name.startswith("gpy_mufi")]
    assert not any(logger.handlers or logger.level for logger in loggers)


def test_the_family_and_convergence(logged):
    X, Y, columns = toy(20)
    assert fit_surrogate(X, Y, **columns).kernel == "gaussian"
    assert logged("Rejected: matern52 kernelANYLog odds NUMBER") < 0
    evidence = logged("Selected: gaussian kernel, 1 additive part(s), 20 runs, log evidence NUMBER")
    assert logged("Final fit: gaussianANYlog evidence NUMBER. Outliers: []. Diverging: [False]") == evidence
    trial = logged("Trial of order 0.05 for t[0]: log odds NUMBER", logging.DEBUG)
    assert trial <= logged("t[0] converges: log odds of divergence NUMBER") < 0


@pytest.mark.slow
def test_a_further_part(logged):
    X, _, columns = toy(40, d=2)
    model = fit_surrogate(X, (2 * X[:, 0]).sin() + 0.4 * (9 * X[:, 1]).cos() + 0.3 * X[:, 2] ** 2, **columns)
    assert logged("Accepted: gaussian kernel, 2 additive part(s)ANYLog odds NUMBER") > 0
    assert logged("Selected: gaussian kernel, NUMBER additive") == model.parts


@pytest.mark.slow
def test_outliers_are_named_by_their_outputs(logged):
    X, Y, columns = toy(24)
    Y[7], Y[11] = 2.5, 1e9
    assert fit_surrogate(X, Y, **columns).outliers == [7, 11]
    assert logged("Excluded outputs [NUMBER]: 100 times further") == 1e9
    assert logged("Trial without outputs [2.5]: log odds NUMBER", logging.DEBUG) > 0
    assert logged("Excluded outputs [2.5]: log odds NUMBER") > 0


@pytest.mark.slow
def test_a_readmitted_run(logged):
    X, Y, columns = toy(20)
    model = fit_surrogate(X, Y, **columns)
    model.refit(model.fit_state()._replace(outlier_values=[Y[5].item()]))
    assert logged(f"Readmitted output {Y[5].item()}, predicted by the fit: residual NUMBER times") < 1


def test_divergence_by_the_bayes_factor(logged):
    X = toy(18)[0]
    fit_surrogate(X, exact(X[:, :1]) + (1 + X[:, 0]) / X[:, 1].sqrt())
    assert logged("t[0] diverges: log odds of divergence NUMBER") > 0


def test_divergence_of_a_series(logged):
    h = 0.5 ** torch.arange(4.0)
    fit_surrogate(h[:, None], 1 / h)
    assert logged("steps per unit of log t grow. From the finest: [NUMBER") > 0


def test_a_reversed_fidelity(logged):
    x, h = toy(18)[0][:, :1], tensor([0.5, 0.5, 0.25, 0.5, 0.25, 0.125]).repeat(3)
    fit_surrogate(torch.column_stack([x, 0.125 / h]), exact(x) + 0.4 * h**2)
    assert logged("each step between levels is NUMBER times") > 1.2


def test_clear_convergence_of_many_runs(logged):
    X, Y, columns = toy(50)
    fit_surrogate(X, Y, **columns)
    assert logged("Every fidelity converges: ANY[(NUMBER,") < logged("Every fidelity converges: ANY, NUMBER)]")

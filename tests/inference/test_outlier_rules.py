"""The steps of outlier detection, each on its own."""

import math
from types import SimpleNamespace

import pytest
import torch

from gpy_mufi.inference import outliers
from gpy_mufi.inference.evidence import Assumptions
from gpy_mufi.inference.outliers import RobustFit, ScreenedFit
from gpy_mufi.inference.search import StructureSearch
from gpy_mufi.inference.structure import Fit, FitState, Structure
from gpy_mufi.kriging.pairs import KernelSpec
from gpy_mufi.kriging.runs import Runs
from tests.inference.cases import posterior_of, runs_of, theta_of, toy_posterior
from tests.toys import exact, tensor, toy


def robust_fit(runs, trusted=()):
    search = StructureSearch(KernelSpec("gaussian", 1, 1), Assumptions(tensor([2.0]), False, True), ["gaussian"])
    return RobustFit(search, runs, mask(len(runs.y), trusted))


def mask(n, rows):
    return torch.isin(torch.arange(n), torch.tensor(rows))


def screened(runs, excluded, offset=0.0, scale=1.0, **entries):
    """A fit with set hyperparameters, without the `excluded` rows."""
    excluded = mask(len(runs.y), excluded)
    posterior = posterior_of(runs.z[~excluded], (runs.y[~excluded] - offset) / scale)
    modes = posterior(theta_of(posterior, **entries)[None])
    return ScreenedFit(None, Fit(Structure("gaussian"), posterior, modes), excluded, tensor(offset), tensor(scale))


@pytest.mark.parametrize(
    ("y", "expected"),
    [
        ([*range(9), -9999], [9]),
        ([*range(9), 300], []),
        ([*range(8), 1e4, 1e9], [8, 9]),
        ([*range(6), 1e9, 1e9, 1e9, 1e9], []),  # too many
        ([1e6 + k for k in range(9)] + [0], [9]),
        ([1] * 9 + [2], []),
        ([1, 2, 1e9], []),  # too few would remain
    ],
)
def test_gross_outliers_lie_beyond_a_wide_gap(y, expected):
    assert outliers._gross_outliers(tensor(y)).nonzero()[:, 0].tolist() == expected


def test_backward_deletion_matches_refits():
    posterior = toy_posterior()
    theta, runs = theta_of(posterior, variance=1.0), posterior.runs
    runs.y[[2, 5, 9]] += tensor([3.0, -1.0, 2.0])
    rows, z_scores = outliers._backward_deletion(posterior.predictive(theta), torch.arange(12) != 2, 3)
    left = list(range(12))
    for row, z_score in zip(rows, z_scores, strict=True):
        residuals, variances = posterior.predictive(theta, runs.select(torch.tensor(left))).leave_one_out()
        scores = dict(zip(left, (residuals.abs() / variances.sqrt()).tolist(), strict=True)) | {2: 0.0}
        assert (row, z_score) == (max(scores, key=scores.get), pytest.approx(max(scores.values())))
        left.remove(row)


@pytest.mark.parametrize(
    ("d", "second", "y", "residuals", "expected"),
    [
        (1, [0.52, 1.0], [1, 2], [1.0, 1.5], True),
        (1, [0.55, 0.5], [1, 2], [1.0, 1.5], False),
        (1, [0.52, 0.5], [1, 1], [1.0, 1.5], False),
        (1, [0.52, 0.5], [1, 2], [1.0, 2.5], False),
        (1, [0.52, 0.5], [1, 2], [1.0, -1.0], False),
        (1, [0.52, 0.5], [1, 2], [200.0, 300.0], False),
        (0, [0.6, 0.5], [1, 2], [1.0, 1.5], True),
        (0, [0.7, 0.5], [1, 2], [1.0, 1.5], False),
    ],
)
def test_nearby_suspects_with_similar_residuals_corroborate_each_other(d, second, y, residuals, expected):
    suspects = Runs(tensor([[0.5, 0.5], second]), tensor(y), None, None)
    assert outliers._corroborated(suspects, tensor(residuals), d).tolist() == [expected] * 2


@pytest.mark.parametrize(("noise", "error"), [(0.04, 0.0), (0.0, 8.0)])
def test_a_residual_is_compared_with_the_noise_or_the_discretisation_error(noise, error):
    X = toy(20)[0]
    runs = runs_of(X, 5 + exact(X[:, :1]) + error * X[:, 1] ** 2, noise)
    runs.y[15] += 3.0
    fit = screened(
        runs, [15], 5.0, 2.0, nugget=-25.0, lengthscale=-0.5, smooth_scale=0.0, bend=-15.0, error_scale=-30.0
    )
    residuals, excess = robust_fit(runs)._deleted_residuals(fit, fit.outlier_mask)
    threshold = max(8 * math.sqrt(noise), 0.25 * error * runs.z[15, 1].item() ** 2)
    assert (residuals.item(), excess.item()) == pytest.approx((3 / 2, 3 / threshold), rel=0.02)


def test_the_evidence_does_not_depend_on_the_standardisation():
    runs = runs_of(*toy(12)[:2])
    first, second = (screened(runs, [], offset, scale).log_evidence for offset, scale in [(0.0, 1.0), (3.0, 20.0)])
    assert first == pytest.approx(second)


@pytest.mark.parametrize(("known", "log_prior_odds"), [([], -6 - 4), ([0], -4 - 4)])
def test_the_log_odds_are_those_of_the_contamination_model(known, log_prior_odds):
    fit = robust_fit(runs_of(*toy(12)[:2]))
    best = SimpleNamespace(log_evidence=3.0, outlier_mask=mask(12, known))
    candidate = SimpleNamespace(log_evidence=20.0, scale=tensor(5.0))
    fit._deleted_residuals = lambda *_: (tensor([0.4, -2.0]), tensor([0.5, 1.5]))
    densities = [1 / (2 * math.log(1e4) * (residual + 0.15)) for residual in (2.0, 10.0)]  # in the user's units
    expected = 17 + math.log(math.prod(densities)) + log_prior_odds
    assert fit._log_odds(candidate, best, mask(12, [3, 4])) == pytest.approx(expected)
    fit._deleted_residuals = lambda *_: (tensor([0.4, -2.0]), tensor([0.5, 0.9]))
    assert fit._log_odds(candidate, best, mask(12, [3, 4])) == -math.inf


@pytest.mark.parametrize(("trusted", "expected"), [([], [4, 9]), ([4, 9], [])])
def test_trusted_runs_are_never_excluded(trusted, expected):
    runs = runs_of(*toy(16)[:2])
    runs.y[[4, 9]] += tensor([1e6, 1.0])
    result = robust_fit(runs, trusted)(None)
    assert result.outlier_mask.nonzero()[:, 0].tolist() == expected
    assert result.state.outlier_values == runs.y[expected].tolist()


def test_an_earlier_outlier_is_readmitted_if_predicted_and_stays_out_if_not():
    runs = runs_of(*toy(16)[:2])
    state = robust_fit(runs)(None).state
    runs.y[9] += 1.0
    result = robust_fit(runs)(state._replace(outlier_values=runs.y[[4, 9]].tolist()))
    assert result.outlier_mask.nonzero()[:, 0].tolist() == [9]


def test_the_nugget_counts_as_noise():
    runs = runs_of(*toy(20)[:2])
    fit = screened(runs, [15], variance=-20.0, nugget=20.0, smooth_scale=-30.0, ratio=0.0)
    residuals, excess = robust_fit(runs)._deleted_residuals(fit, fit.outlier_mask)
    # These hyperparameters make the runs independent draws about one mean.
    assert (residuals.abs() / excess).item() == pytest.approx(
        8 * runs.y[~fit.outlier_mask].std().item() * (20 / 19) ** 0.5, rel=1e-3
    )


@pytest.mark.parametrize(("trusted", "expected"), [([], [4]), ([4], [])])
def test_a_fit_starts_without_the_earlier_outliers_unless_they_are_trusted(trusted, expected):
    runs = runs_of(*toy(12)[:2])
    earlier = FitState("gaussian", [toy_posterior().start.tolist()], [False], 12, 1, True, [runs.y[4].item()])
    fit = robust_fit(runs, trusted)
    fit._exclude_more = fit._readmit = lambda *_: None
    assert fit(earlier).outlier_mask.nonzero()[:, 0].tolist() == expected


@pytest.mark.parametrize(
    ("n", "excluded", "warm", "z_score", "deleted"),
    [
        (20, [], False, 3.0, 3),
        (20, [], False, 1.5, 0),
        (20, [], True, 3.0, 0),
        (20, [], True, 5.0, 3),
        (20, [0, 1, 2, 3, 4], False, 3.0, 1),  # 30% at most
        (6, [], False, 3.0, 1),
        (5, [], False, 3.0, 0),  # three more than the columns must remain
    ],
)
def test_how_many_runs_a_trial_deletes(n, excluded, warm, z_score, deleted, monkeypatch):
    runs = runs_of(*toy(n)[:2])
    runs.y.add_(5.0)
    fit, best, trials = robust_fit(runs), screened(runs, excluded), []
    earlier = FitState("gaussian", (best.fit.modes.theta - 1).tolist(), [False], n) if warm else None

    def trial_fit(outlier_mask, start):
        assert start.fit.modes.theta.equal(
            best.fit.modes.theta - int(warm)
        )  # a warm trial starts from the earlier mode
        trials.append(outlier_mask)
        return start._replace(outlier_mask=outlier_mask)

    monkeypatch.setattr(outliers, "_backward_deletion", lambda _, eligible, count: (list(range(count)), [z_score]))
    fit._trial_fit, fit._deleted_residuals = trial_fit, lambda *_: (0.0, 0.0)
    assert fit._exclude_more(best, earlier) is None
    assert sum(int((trial & ~best.outlier_mask).sum()) for trial in trials) == deleted

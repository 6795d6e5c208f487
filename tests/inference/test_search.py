"""The search's decisions, given the evidence for each structure, and its starts."""

import math

import pytest
import torch

from gpy_mufi.inference import search
from gpy_mufi.inference.evidence import Assumptions, ParameterPosterior
from gpy_mufi.inference.search import StructureSearch
from gpy_mufi.inference.structure import Fit, FitState, Structure
from gpy_mufi.kernels.correlation import FAMILIES
from gpy_mufi.kriging.likelihood import Evaluation
from gpy_mufi.kriging.pairs import KernelSpec
from tests.inference.cases import runs_of, theta_of, toy_posterior
from tests.toys import tensor, toy


def searcher(d=1, m=1, families=FAMILIES):
    return StructureSearch(KernelSpec("gaussian", d, m), Assumptions(torch.zeros(m).double(), False, True), families)


def state_of(family="gaussian", parts=1, **fields):
    theta = toy_posterior(parts=parts).start
    return FitState(family, [theta.tolist()], [False], 20, parts, True)._replace(**fields)


def fit_of(posterior, **entries):
    return Fit(Structure("gaussian"), posterior, posterior(theta_of(posterior, **entries)[None]))


@pytest.fixture
def select(monkeypatch):
    """A function that searches with set log evidences by family and parts. It returns the state, fit and trials."""

    def run(evidence, n=40, d=2, earlier=None, **entries):
        trials = []

        def key(posterior):
            return posterior.covariance.spec.family, len(posterior.covariance.parts)

        def modes(posterior, starts, max_steps, incumbent=math.inf):
            trials.append((*key(posterior), len(posterior.runs.y)))
            theta = theta_of(posterior, **{"nugget": -12.0} | entries)[None]
            return Evaluation(theta, -tensor([evidence.get(key(posterior), -99.0)]), theta, theta)

        monkeypatch.setattr(search, "_compare_forms", lambda fit: fit)
        monkeypatch.setattr(ParameterPosterior, "modes", modes)
        monkeypatch.setattr(ParameterPosterior, "log_evidence", lambda posterior, modes: -modes.loss)
        return *searcher(d)(runs_of(*toy(n, d)[:2]), earlier), trials

    return run


@pytest.mark.parametrize(
    ("evidence", "expected"),
    [
        ({("matern52", 1): 2, ("matern32", 1): 50, ("gaussian", 2): 0.9}, ("gaussian", 1)),
        ({("matern52", 1): 3, ("matern32", 1): 5}, ("matern52", 1)),
        ({("matern52", 1): 3, ("matern32", 1): 6, ("matern12", 1): 9}, ("matern12", 1)),
        ({("gaussian", 2): 2, ("gaussian", 3): 50}, ("gaussian", 2)),
        ({("gaussian", 2): 12, ("gaussian", 3): 14}, ("gaussian", 3)),
        ({("gaussian", 2): 8, ("matern52", 1): 20}, ("matern52", 1)),
        ({("gaussian", 2): 12, ("matern52", 1): 20}, ("gaussian", 2)),
    ],
)
def test_each_step_must_outweigh_its_penalty(select, evidence, expected):
    state, _, _ = select({("gaussian", 1): 0} | evidence)
    assert state.structure == (*expected, True)


@pytest.mark.parametrize(("n", "parts"), [(7, 1), (8, 2)])
def test_a_part_needs_two_runs_for_each_of_its_parameters(select, n, parts):
    assert select({("gaussian", 1): 0, ("gaussian", 2): 50}, n, d=1)[0].parts == parts


def test_many_runs_are_thinned_for_the_comparisons_but_all_are_fitted(select):
    state, fit, trials = select({("gaussian", 1): 0}, n=500)
    assert [runs for *_, runs in trials] == [65, 150, 150, 400, 400, 500]
    assert state.searched == len(fit.posterior.runs.y) == 500


@pytest.mark.parametrize(
    ("n", "evidence", "family"), [(24, -5, "matern12"), (25, 16, "gaussian"), (25, 19, "matern12")]
)
def test_an_earlier_structure_is_kept_while_warm_and_must_later_win_decisively(select, n, evidence, family):
    state, _, _ = select({("gaussian", 1): 0, ("matern12", 1): evidence}, n, d=1, earlier=state_of("matern12"))
    assert (state.family, state.searched) == (family, 20 if n == 24 else n)


def test_which_states_can_be_reused():
    state = state_of(parts=2)
    assert searcher().compatible(state) == state
    released = state._replace(modes=[state.modes[0][:-2]])  # without the form and the tilt
    assert searcher().compatible(released) == state
    assert not any(other.compatible(state) for other in (searcher(d=2), searcher(m=0), searcher(families=["matern52"])))
    assert not searcher().is_warm(state, 19)
    assert not searcher().is_warm(state._replace(diverging=[True]), 20)


def test_a_state_keeps_its_stored_keys():
    state = state_of(outlier_values=[1.5])
    assert state.to_json()["set_aside"] == [1.5]
    assert FitState.from_json(state.to_json()) == state


def test_the_starts_cover_the_usual_orders_and_leave_given_ones():
    def orders(**options):
        posterior = toy_posterior(**options)
        return search._initial_starts(posterior)[:, posterior.orders].expm1().round(decimals=6).tolist()

    assert orders() == [[2], [2], [1], [4], [2]]
    assert orders(order=3.0) == [[3], [3]]
    assert orders(m=2)[-2:] == [[1, 2], [2, 1]]
    assert {second for _, second in orders(m=2, order=[0.0, 3.0])} == {3}


@pytest.mark.parametrize(("order", "restarted"), [(0.5, 2.0), (3.0, 3.0)])
def test_a_new_part_starts_in_place_of_each_error_and_of_a_large_nugget(order, restarted):
    entries = {"lengthscale": 1.0, "smooth_lengthscale": -1.0, "error_lengthscale": -2.0, "error_scale": -3.0}
    fit, posterior = fit_of(toy_posterior(), order=math.log1p(order), **entries), toy_posterior(parts=2)
    starts = posterior.layout.split(search._new_part_starts(fit, posterior, large_nugget=True))
    assert starts["lengthscale_2"][:, 0].tolist() == [-1, -2, math.log(0.02)]
    assert starts["order"][0].expm1().item() == pytest.approx(restarted)
    assert starts["error_scale"][0] == theta_of(posterior)[posterior.layout["error_scale"]]
    assert starts["nugget"][2] < starts["share_2"][2] == -9


def test_without_a_fidelity_a_new_part_starts_with_half_the_lengthscale():
    posterior = toy_posterior(m=0, parts=2)
    starts = search._new_part_starts(fit_of(toy_posterior(m=0), lengthscale=0.0), posterior, large_nugget=False)
    assert posterior.layout.values(starts)["lengthscale_2"].item() == pytest.approx(0.5)

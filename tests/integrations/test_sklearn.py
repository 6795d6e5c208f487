import numpy as np
import pytest
from sklearn.model_selection import cross_val_score
from sklearn.utils.estimator_checks import parametrize_with_checks

from gpy_mufi.integrations.sklearn import MuFiRegressor
from tests.toys import toy


# The checks' data have no column of mesh sizes, and are noisy.
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gpy_mufi.ConvergenceWarning")
@parametrize_with_checks([MuFiRegressor(fidelity_features=(), kernel="gaussian", learn_noise=True, robust=False)])
def test_the_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
def test_rows_at_0_predict_the_exact_solution():
    X, Y, _ = toy(24)
    assert cross_val_score(MuFiRegressor(), X.numpy(), Y[:, 0].numpy(), cv=3).min() > 0.999
    assert MuFiRegressor().fit(X.numpy(), Y[:, 0].numpy()).predict([[0.4, 0]]) == pytest.approx(np.sin(1.6), abs=2e-3)


def test_a_data_frame_names_the_fidelity_and_the_interval_covers_the_limit():
    pandas = pytest.importorskip("pandas")
    h = np.array([0.4, 0.2, 0.1, 0.05])
    regressor = MuFiRegressor(fidelity_features=["mesh"]).fit(pandas.DataFrame({"mesh": h}), 3 + h**2)
    mean, std = regressor.predict(pandas.DataFrame({"mesh": [0.0]}), return_std=True)
    assert abs(mean[0] - 3) < 2 * std[0] < 0.05**2

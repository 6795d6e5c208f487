"""The recommended model as a scikit-learn regressor."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from gpy_mufi.models import fit_surrogate


class MuFiRegressor(RegressorMixin, BaseEstimator):
    """`fit_surrogate` for pipelines, cross-validation and searches. Its arguments are that function's.

    `X` holds the inputs and the fidelities, by default in the last column. Rows with fidelities of 0 predict the exact
    solution. Keep the fidelities out of any scaler that shifts.

    Attributes:
        model_: The fitted `Surrogate`.
    """

    def __init__(
        self,
        *,
        bounds: Any = None,
        fidelity_features: Sequence[int | str] | None = None,
        order: Any = None,
        kernel: str | None = None,
        learn_noise: bool = False,
        log_features: Sequence[int | str] = (),
        log_outputs: bool = False,
        robust: bool = True,
    ) -> None:
        self.bounds = bounds
        self.fidelity_features = fidelity_features
        self.order = order
        self.kernel = kernel
        self.learn_noise = learn_noise
        self.log_features = log_features
        self.log_outputs = log_outputs
        self.robust = robust

    def fit(self, X: Any, y: Any) -> Self:
        X, y = validate_data(self, X, y, y_numeric=True, ensure_min_samples=2, dtype=np.float64)
        named = dict(zip(self.feature_names_in_, X.T, strict=True)) if hasattr(self, "feature_names_in_") else X
        self.model_ = fit_surrogate(named, y, **self.get_params())
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The means at rows of inputs and fidelities, and with `return_std` their standard deviations too."""
        check_is_fitted(self)
        X, domain = validate_data(self, X, reset=False, dtype=np.float64), self.model_.domain
        mean, std = (
            part.numpy() for part in self.model_.predict(X[:, domain.input_columns], X[:, domain.fidelity_columns])
        )
        return (mean, std) if return_std else mean

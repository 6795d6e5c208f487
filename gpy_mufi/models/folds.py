"""A batch of training sets, as BoTorch's `batch_cross_validation` builds one."""

import copy
from typing import Any

import torch
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import GP
from torch import Tensor

from gpy_mufi.models.distribution import DenseCovariance, Normal


class Folds(GP, Model):
    """One model for each training set, in `models`, each fitted on its own."""

    models: Any

    def __init__(
        self, model_class: type, train_X: Tensor, train_Y: Tensor, train_Yvar: Tensor | None = None, **options: Any
    ) -> None:
        super().__init__()
        if options.get("outcome_transform") is not None or options.get("log_outputs"):
            raise ValueError(
                "A batch of training sets takes no outcome transform. Use leave_one_out, or BoTorch's loo_cv."
            )
        noises = [None] * len(train_X) if train_Yvar is None else train_Yvar
        sets = zip(train_X, train_Y, noises, strict=True)
        self.models = torch.nn.ModuleList(model_class(*runs, **copy.deepcopy(options)) for runs in sets)

    @property
    def likelihood(self) -> Any:
        return self.models[0].likelihood

    @property
    def num_outputs(self) -> int:
        return 1

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size([len(self.models)])

    def custom_fit(self, mll: MarginalLogLikelihood, **ignored: Any) -> MarginalLogLikelihood:
        for model in self.models:
            model.refit()
        return mll.eval()

    def posterior(self, X: Tensor, *args: Any, **options: Any) -> GPyTorchPosterior:
        """The posterior at `... x folds x q x (d + m)` rows, or at `q x (d + m)` rows for all folds."""
        rows_by_fold = X.expand(*X.shape[:-3], len(self.models), -1, -1).unbind(-3)
        parts = [
            model.posterior(rows, *args, **options).distribution
            for model, rows in zip(self.models, rows_by_fold, strict=True)
        ]
        covariances = torch.stack([part.covariance_matrix for part in parts], -3)
        return GPyTorchPosterior(Normal(torch.stack([part.mean for part in parts], -2), DenseCovariance(covariances)))

"""What both models offer their users: posteriors, predictions, summaries and checks of the fit."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.posteriors import GPyTorchPosterior
from botorch.utils.datasets import SupervisedDataset
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from gpy_mufi.kriging.process import Process
from gpy_mufi.kriging.runs import spans_decades
from gpy_mufi.kriging.trend import Trend
from gpy_mufi.models.ax_registry import register_with_ax
from gpy_mufi.models.described import DescribedGP
from gpy_mufi.models.diagnostics import Validation, finest_runs
from gpy_mufi.models.distribution import (
    DENSE_LIMIT,
    DenseCovariance,
    LazyCovariance,
    Normal,
    Prediction,
    transformed,
    without_floors,
)
from gpy_mufi.models.doubts import (
    conflicting_repeats,
    convergence_doubts,
    describe_outlier,
    describe_repeats,
    log_scale_advice,
)
from gpy_mufi.models.folds import Folds
from gpy_mufi.models.summary import Summary

_SUMMARY_POINTS = 1024  # enough for the two digits that a summary shows
_STEP = 1e-4  # of the outputs' spread, for a slope


class KrigingModel(DescribedGP):
    """The common part of `MuFiGP` and `Surrogate`."""

    importance = 1.0  # in the criterion, among several outputs
    run_ids: list[int] | None = None  # what a campaign calls the rows

    _kept_attributes: ClassVar[tuple[str, ...]] = ("output_name", "_num_base", "importance", "run_ids")

    def __new__(cls, train_X: Any = None, *args: Any, **options: Any) -> Any:
        """A batch of training sets gives a batch of models."""
        if isinstance(train_X, Tensor) and train_X.dim() == 3:
            return Folds(cls, train_X, *args, **options)
        return super().__new__(cls)

    def refit(self) -> None:
        """Fit the parameters to the runs, from scratch."""
        raise NotImplementedError

    def _order_estimate(self) -> tuple[Tensor, Tensor]:
        return self._trend_order(), self.output_scale.new_zeros(self.domain.m)

    def _diverging(self) -> list[bool]:
        return [False] * self.domain.m

    @classmethod
    def construct_inputs(cls, training_data: SupervisedDataset, **options: Any) -> dict[str, Any]:
        """The constructor's arguments from a BoTorch data set and any of its other options. Ax calls this."""
        register_with_ax(cls, Trend)
        return super().construct_inputs(training_data) | options

    def custom_fit(self, mll: Any, **ignored: Any) -> Any:
        """Called by `fit_gpytorch_mll`. The fit is always the model's own, by restricted likelihood."""
        self.refit()
        return mll.eval()

    def log_likelihood(self) -> Tensor:
        """The restricted log likelihood of the runs in the user's units, differentiable in the parameters."""
        likelihood = self.restricted_likelihood()
        loss = likelihood.differentiable_loss(self.hyperparameter_samples().theta[:1]).squeeze(0)
        return -loss - likelihood.degrees_of_freedom * self.output_scale.log()

    def _run_noise(self) -> Tensor:
        """All the noise variance of a new run, the nugget included, in the user's units."""
        return self.process().run_noise * self.output_scale**2

    def _normal(self, X: Tensor, noise: Tensor | None = None) -> Normal:
        """The posterior at `... x q` rows, with `... x q` noise variances added, in the user's units."""
        process, z, square = self.process(), self.domain(self.domain.checked("X", X)), self.output_scale**2
        lazy = z.shape[-2] > DENSE_LIMIT and noise is None and not self.batch_shape
        mean, spread = process.moments(z, joint=not lazy)
        mean, spread = self.output_offset + self.output_scale * mean, square * spread
        if lazy:
            normal = Normal(mean, LazyCovariance(z, z, partial(_covariance, process, square)))
            normal.known_variance = spread
            return normal
        if noise is not None:
            spread = spread + torch.diag_embed(noise.expand(*noise.shape[:-1], z.shape[-2]))
        batch = torch.broadcast_shapes(mean.shape[:-1], spread.shape[:-2])
        return Normal(mean.expand(*batch, -1), DenseCovariance(spread.expand(*batch, -1, -1)))

    def forward(self, X: Tensor) -> Normal:
        """The prior without the trend.

        BoTorch's `loo_cv` asks this for the training rows, and would lose the trend and the averaging. So for those it
        is the independent laws from which that function arrives at `leave_one_out`.
        """
        if X is not self.train_inputs[0] or self.batch_shape:
            return self._prior(X)
        mean, variance = self._left_out()
        certain = Normal(mean, DiagLinearOperator(torch.zeros_like(mean)))
        noise = self.likelihood(certain).lazy_covariance_matrix.diagonal()
        return Normal(mean, DiagLinearOperator(variance - noise))

    def _prior(self, X: Tensor) -> Normal:
        z = self.domain(self.domain.checked("X", X))
        prior = self._prior_covariance(z) * self.output_scale**2
        return Normal(self.output_offset.expand(z.shape[:-1]), prior)

    def _prior_covariance(self, z: Tensor) -> Any:
        return DenseCovariance(self.process().posterior.prior(z, z))

    def __call__(self, X: Tensor, **kwargs: Any) -> Normal:
        return self._prior(X) if self.training else self._normal(X)

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Any:
        """The joint posterior at `batch_shape x q x (d + m)` rows, as for any BoTorch model."""
        if output_indices not in (None, [0]):
            raise ValueError(f"The model has one output, so output_indices cannot be {output_indices}.")
        if self.training:
            self.eval()
        noise = None
        if isinstance(observation_noise, Tensor):
            noise = torch.atleast_2d(observation_noise.double()).squeeze(-1)
        elif observation_noise:
            noise = self._run_noise().view(1)
        posterior: Any = GPyTorchPosterior(self._normal(X, noise))
        if hasattr(self, "outcome_transform"):
            posterior = without_floors(self.outcome_transform.untransform_posterior(posterior, X=X))
        return (
            posterior if posterior_transform is None else without_floors(posterior_transform(posterior=posterior, X=X))
        )

    def predict(self, x: Any = None, t: Any = None) -> Prediction:
        """The output at inputs `x` and fidelities `t`. Memory stays bounded for any number of points.

        Args:
            x: `n x d` inputs without fidelity columns, or a data frame or a dict of them by name. Leave it out if the
                model has no inputs.
            t: `n x m` fidelities, or one set for all points. By default 0: the exact solution.

        Returns:
            The pair `(mean, std)`, each of length n. It is differentiable if `x` or `t` requires a gradient.
        """
        if self.batch_shape:
            raise ValueError("predict needs a model without batch dimensions. Use posterior on fantasy models.")
        return self._prediction(*self._moments(self.domain.joined(x, t)))

    def _moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The means and variances at `n` rows, before any outcome transform is undone."""
        process = self.process()
        if torch.jit.is_tracing():  # a loop would be traced for this number of points only
            mean, variance = process.moments(self.domain(X))
        else:
            mean, variance, size = X.new_empty(len(X)), X.new_empty(len(X)), process.posterior.chunk
            for rows in (slice(start, start + size) for start in range(0, len(X), size)):
                mean[rows], variance[rows] = process.moments(self.domain(X[rows]))
        return self.output_offset + self.output_scale * mean, self.output_scale**2 * variance

    def _prediction(self, mean: Tensor, variance: Tensor) -> Prediction:
        normal = Prediction(mean, variance.sqrt())
        return transformed(normal, self.in_users_units) if hasattr(self, "outcome_transform") else normal

    def name_columns(self, columns: Sequence[str], output: str = "y") -> None:
        """Set the names that summaries, warnings and plots use: one for each column of `train_X`, and the output's."""
        if len(columns) != self.bounds.shape[1]:
            raise ValueError(f"Give a name for each of the {self.bounds.shape[1]} columns, not {len(columns)}.")
        self.domain.given_names, self.output_name = [str(name) for name in columns], str(output)

    @property
    def column_names(self) -> list[str]:
        return self.domain.names

    @property
    def input_names(self) -> list[str]:
        return [self.column_names[column] for column in self.domain.inputs]

    @property
    def fidelity_names(self) -> list[str]:
        return [self.column_names[column] for column in self.domain.fidelities]

    @property
    def doubts(self) -> list[str]:
        """Why the prediction at t = 0 is a guess, if it is."""
        kept = self.kept_rows()
        t = self.train_inputs[0][..., kept, :].flatten(0, -2)[:, self.domain.fidelities]
        y = self.train_targets[..., kept]
        return convergence_doubts(t, y.flatten(), self.fidelity_names, self._diverging(), self.output_name)

    @property
    def warnings(self) -> list[str]:
        """Those doubts, each run that is set aside, repeats that conflict, and advice."""
        return self.doubts + ([] if self.batch_shape else self._notices())

    def run_name(self, row: int) -> str:
        """What a message calls a row of `train_X`."""
        return f"row {row}" if self.run_ids is None or row >= len(self.run_ids) else f"run {self.run_ids[row]}"

    def remedy(self, row: int) -> str:
        """What to do about a row that is set aside."""
        if self.run_ids is None:
            return "Correct it, remove it, or insist on it with robust=False. If runs are noisy, set learn_noise."
        tell = f"`gpy-mufi tell DIR {self.run_ids[row]}"
        return (
            f"Correct it with {tell} VALUE --replace`, withdraw it with `--failed --replace`, or insist with `--trust`."
        )

    @torch.no_grad()
    def _notices(self) -> list[str]:
        X, y, output, found = self.train_inputs[0].detach(), self.train_targets.detach(), self.output_name, []
        if self.outliers:
            mean, variance = self._moments(X[self.outliers])
            expected = torch.stack(self._prediction(mean, variance + self._run_noise()).interval(), -1).tolist()
            for row, ends in zip(self.outliers, expected, strict=True):
                value = float(self.in_users_units(y[row]))
                found.append(describe_outlier(self.run_name(row), output, value, ends, self.remedy(row)))
        (kept,) = self.kept_rows().nonzero(as_tuple=True)
        if self.deterministic:
            groups = conflicting_repeats(X[kept], y[kept])
            found += describe_repeats([[self.run_name(int(kept[i])) for i in group] for group in groups], output)
        if self.domain.d and not hasattr(self, "outcome_transform") and spans_decades(y[kept]):
            found += log_scale_advice(y[kept], (y - self._left_out()[0])[kept], output)
        return found

    @torch.no_grad()
    def summary(self, t: Any = None) -> Summary:
        """What the model has learned, with the discretisation error at fidelities `t` (by default the finest run's)."""
        domain, posterior = self.domain, self.process().posterior
        levels = self.train_inputs[0][self.kept_rows()][:, domain.fidelities]
        t = levels[levels.prod(-1).argmin()] if t is None else domain.points("t", t).squeeze(0)
        if t.dim() > 1:
            raise ValueError(f"t must be one value for each of the {domain.m} fidelities. Call summary for each mesh.")
        x = domain.sample(_SUMMARY_POINTS)
        both = self._normal(domain.rows(x[:, None], torch.stack([t, torch.zeros_like(t)])))
        difference = x.new_tensor([1.0, -1.0])
        squared_errors = (both.mean @ difference) ** 2 + (both.covariance_matrix @ difference @ difference).clamp_min(0)
        rescaled = hasattr(self, "outcome_transform") and not self.has_log_outputs
        slopes = self._slopes(both.mean[:, 1]) if rescaled else x.new_ones(1)
        lengthscales = [posterior.values[part.lengthscale] for part in posterior.covariance.parts]
        shortest = (torch.cat(lengthscales).amin(0) * domain.units[domain.inputs]).tolist() if lengthscales else []
        orders = map(tuple, torch.stack(self._order_estimate(), -1).tolist())
        return Summary(
            output=self.output_name,
            runs=len(self.train_targets),
            warnings=self.warnings,
            rmse=math.sqrt((slopes**2 * both.variance[:, 1]).mean()),
            order=dict(zip(self.fidelity_names, orders, strict=False)),
            gamma=float(posterior.weights @ posterior.values["gamma"]) if "gamma" in posterior.values else None,
            kernel=posterior.covariance.spec.family,
            lengthscale=dict(zip(self.input_names, shortest, strict=False)),
            noise=0.0 if self.deterministic else float(self._run_noise().sqrt() * slopes.mean()),
            t=dict(zip(self.fidelity_names, t.tolist(), strict=True)),
            discretisation_error=math.sqrt((slopes**2 * squared_errors).mean()),
            parts=len(lengthscales),
            scale="log" if self.has_log_outputs else None,
        )

    def _slopes(self, values: Tensor) -> Tensor:
        """Of the user's units against the model's, at some outputs."""
        step = _STEP * self.output_scale
        return (self.in_users_units(values + step) - self.in_users_units(values - step)).abs() / (2 * step)

    @torch.no_grad()
    def _left_out(self) -> tuple[Tensor, Tensor]:
        """Each run's mean and variance given the others. An outlier is left out of the fit anyway."""
        process, kept = self.process(), self.kept_rows()
        posterior = process.posterior if process.update is None else self._posterior_of(self.scaled_runs())
        mean, variance = self.train_targets.clone(), torch.zeros_like(self.train_targets)
        miss, spread = posterior.leave_one_out()
        mean[kept], variance[kept] = mean[kept] - self.output_scale * miss, self.output_scale**2 * spread
        mean[~kept], variance[~kept] = self._moments(self.train_inputs[0][~kept])
        return mean, variance + self._run_noise() * ~kept

    def leave_one_out(self) -> Validation:
        """Each run as predicted from all the others, in closed form and with the same hyperparameters."""
        observed = self.in_users_units(self.train_targets)
        return Validation(self.train_inputs[0], observed, *self._prediction(*self._left_out()))

    @torch.no_grad()
    def hold_out_finest(self) -> Validation:
        """The finest runs as predicted by a new fit to the rest. This tests the extrapolation itself."""
        kept = self.kept_rows()
        X, y, noise = (part.detach()[kept] for part in (self.train_inputs[0], self.train_targets, self._known_noise))
        hidden = finest_runs(X[:, self.domain.fidelities])
        rest: KrigingModel = self._copy()
        if noise.any():
            rest.likelihood.noise_covar.noise = noise[~hidden]
        rest.set_train_data(X[~hidden], y[~hidden], strict=False)
        rest.refit()
        mean, variance = rest._moments(X[hidden])
        variance = variance + rest.process().posterior.nugget * rest.output_scale**2 + noise[hidden]
        return Validation(X[hidden], self.in_users_units(y[hidden]), *self._prediction(mean, variance))


def _covariance(process: Process, square: Tensor, z1: Tensor, z2: Tensor) -> Tensor:
    return square * process.between(z1, z2)

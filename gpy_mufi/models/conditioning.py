"""A model's runs, its units, and its conditioning on more runs."""

import copy
from collections.abc import Callable
from typing import Any, Self, cast

import torch
from botorch import settings
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.models import ExactGP
from torch import Tensor

from gpy_mufi.kernels.correlation import log_constraint
from gpy_mufi.kriging.covariance import Covariance
from gpy_mufi.kriging.likelihood import RestrictedLikelihood
from gpy_mufi.kriging.posterior import HyperparameterSamples, Posterior
from gpy_mufi.kriging.process import Process, Update
from gpy_mufi.kriging.runs import Runs, standardisation
from gpy_mufi.kriging.trend import Trend
from gpy_mufi.models.arrays import as_float64, labels_of
from gpy_mufi.models.domain import Domain
from gpy_mufi.models.released import upgraded_attributes
from gpy_mufi.models.training_data import check_noise_choice, check_trend, checked_noise, checked_outputs, checked_rows


class ConditionedGP(ExactGP, GPyTorchModel, FantasizeMixin):  # type: ignore[misc]
    """Holds runs in the user's units, and gives the `Process` in the model's. A subclass gives the covariance."""

    _num_outputs = 1
    _repeated: tuple[int, ...] = ()  # the batch dimensions along which the inputs are the same
    outcome_transform: OutcomeTransform
    output_offset: Tensor
    output_scale: Tensor
    train_inputs: tuple[Tensor, ...]
    train_targets: Tensor

    def __init__(
        self,
        X: Tensor,
        train_Y: Any,
        train_Yvar: Any,
        domain: Domain,
        trend: Trend,
        *,
        learn_noise: bool = False,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = None,
    ) -> None:
        y = checked_outputs(train_Y, X)
        if not isinstance(trend, Trend):
            raise ValueError(f"trend must be a Trend, such as Trend(degree=1), not {trend!r}.")
        check_noise_choice(train_Yvar, learn_noise)
        check_trend(trend, X, domain)
        if input_transform is not None:
            domain.use_transform(input_transform, X)
        noise = None if train_Yvar is None else checked_noise(train_Yvar, y)
        if outcome_transform is not None:
            if not isinstance(outcome_transform, OutcomeTransform):
                raise ValueError(
                    f"outcome_transform must be one of BoTorch's, such as Log(), not {outcome_transform!r}."
                )
            y, noise = _through(outcome_transform.train(), X, y, noise)
        if learn_noise:
            likelihood = GaussianLikelihood(noise_constraint=log_constraint())
        else:
            likelihood = FixedNoiseGaussianLikelihood(torch.ones_like(y))
            likelihood.noise_covar.noise = checked_noise(noise, y)  # the constructor would round it up to 1e-6
        super().__init__(X, y, likelihood)
        self.domain, self.trend, self.output_name = domain, trend, (labels_of(train_Y) or ["y"])[0]
        if outcome_transform is not None:
            self.outcome_transform = outcome_transform.eval()
        offset, scale = standardisation(y, trend.mean)
        self.register_buffer("output_offset", offset)
        self.register_buffer("output_scale", scale)
        self._num_base = len(y)  # later rows came from conditioning, and may have batch dimensions
        self._cache: dict[str, Any] = {}

    @property
    def outliers(self) -> list[int]:
        """The rows of `train_X` that the fit has set aside as wrong."""
        return []

    def kept_rows(self, count: int | None = None) -> Tensor:
        """Whether each of the first `count` runs, by default all, is in the fit."""
        kept = torch.ones(count or self.train_targets.shape[-1], dtype=torch.bool, device=self.bounds.device)
        kept[self.outliers] = False
        return kept

    def in_users_units(self, values: Tensor) -> Tensor:
        """Outputs from the scale on which they are modelled, which differs if there is an outcome transform."""
        if not hasattr(self, "outcome_transform"):
            return values
        return self.outcome_transform.untransform(values.reshape(-1, 1))[0].view_as(values)

    def covariance(self) -> Covariance:
        """The terms of the prior, on scaled rows."""
        raise NotImplementedError

    def hyperparameter_samples(self) -> HyperparameterSamples:
        """The weighted parameter sets of the fit."""
        raise NotImplementedError

    def members(self) -> HyperparameterSamples:
        """The same as `hyperparameter_samples`."""
        return self.hyperparameter_samples()

    def _trend_order(self) -> Tensor:
        return self.output_scale.new_ones(self.domain.m)

    @property
    def bounds(self) -> Tensor:
        """The `2 x (d + m)` box of inputs and fidelities."""
        return self.domain.bounds

    @property
    def _known_noise(self) -> Tensor:
        if isinstance(self.likelihood, FixedNoiseGaussianLikelihood):
            return self.likelihood.noise_covar.noise
        return self.train_targets.new_zeros(self.train_targets.shape[-1])

    @property
    def deterministic(self) -> bool:
        """Whether a run that is repeated is taken to give the same result."""
        return isinstance(self.likelihood, FixedNoiseGaussianLikelihood) and not self._known_noise.any()

    def _scaled(self, rows: slice) -> tuple[Tensor, Tensor, Tensor]:
        """Some of the training rows, outputs and known noise variances, in the model's units."""
        z = self.domain(self.train_inputs[0][..., rows, :].double())
        y = (self.train_targets[..., rows].double() - self.output_offset) / self.output_scale
        # Fantasies repeat their inputs along the sample dimension. One copy is enough.
        z = z[tuple(slice(0, 1) if i in self._repeated else slice(None) for i in range(z.dim() - 2))]
        return z, y, self._known_noise[..., rows].double() / self.output_scale**2

    def scaled_runs(self, count: int | None = None) -> Runs:
        """The first `count` training runs, by default all, in the model's units and without the outliers."""
        if count is None and self.batch_shape:
            raise ValueError("This needs a model without batch dimensions, not a batch of fantasy models.")
        z, y, noise = self._scaled(slice(count))
        z, y, noise = z.reshape(-1, *z.shape[-2:])[0], y.reshape(-1, y.shape[-1])[0], noise.reshape(-1, y.shape[-1])[0]
        return Runs(z, y, noise, self.trend.basis(z, self._trend_order())).select(self.kept_rows(len(y)))

    def _cached(self, name: str, build: Callable[[], Any], with_parameters: bool = True) -> Any:
        """`build()`, kept for as long as the values that it came from stay the same.

        Values are compared because GPyTorch sets parameters in ways that leave no other trace.
        """
        state = [self.train_inputs[0], self.train_targets, self._known_noise, *self.buffers()]
        state += list(self.parameters()) if with_parameters else []
        form = [*list(self.modules())[1:], *self.domain.logs]
        old, old_form, value = self._cache.get(name, ([], [], None))
        if form != old_form or len(old) != len(state) or not all(map(torch.equal, old, state)):
            with torch.inference_mode(False), torch.no_grad():
                value = build()
                if not torch.jit.is_tracing():  # which repeats the call, and wants the same steps again
                    self._cache[name] = ([part.clone() for part in state], form, value)
        return value

    def restricted_likelihood(self) -> RestrictedLikelihood:
        """The likelihood of the runs, as a function of parameter vectors."""

        def build() -> RestrictedLikelihood:
            return RestrictedLikelihood(self.covariance(), self.scaled_runs().canonical())

        return self._cached("likelihood", build, with_parameters=False)

    def _posterior_of(self, runs: Runs) -> Posterior:
        return Posterior(self.covariance(), self.hyperparameter_samples(), runs, self.trend, self._trend_order())

    def _build_process(self, posterior: Posterior | None = None) -> Process:
        posterior, update = posterior or self._posterior_of(self.scaled_runs(self._num_base)), None
        if self._num_base < self.train_targets.shape[-1]:
            z, y, noise = self._scaled(slice(self._num_base, None))
            update = Update(posterior, posterior.at(z), y, noise)
        return Process(posterior, update, self._known_noise.double().mean() / self.output_scale**2)

    def process(self, earlier: Process | None = None) -> Process:
        """What the model believes, in its own units. `earlier` is of the same fit, before further runs joined it."""
        process = self._cached("process", lambda: self._build_process(earlier.posterior if earlier else None))
        if settings.propagate_grads.on() and torch.is_grad_enabled():
            return self._build_process(process.posterior if process.update else None)
        return process

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any) -> Self:
        """A new model that also knows `batch_shape x q x 1` outputs at rows `X`. It takes O(n²) and refits nothing."""
        X, Y = self.domain.checked("X", X), as_float64("Y", Y, self.bounds.device)
        if Y.shape[-2:] != (X.shape[-2], 1):
            raise ValueError(f"Y has shape {tuple(Y.shape)}, but needs to end in {X.shape[-2]} x 1 to match X.")
        noise = None if noise is None else as_float64("noise", noise, X.device).squeeze(-1)
        y = Y.squeeze(-1)
        if hasattr(self, "outcome_transform"):
            y = _through(self.outcome_transform.eval(), X, y, None)[0]  # BoTorch gives the noise on the model's scale
        return self.get_fantasy_model(X, y, noise=noise)

    def get_fantasy_model(self, inputs: Any, targets: Tensor, **kwargs: Any) -> Self:
        X = self.domain.checked("X", inputs[0] if isinstance(inputs, list | tuple) else inputs)
        y, noise = as_float64("Y", targets, X.device), kwargs.get("noise")
        fixed = isinstance(self.likelihood, FixedNoiseGaussianLikelihood)
        if noise is None and self._known_noise.any():
            raise ValueError("The model has known noise, so new runs need theirs too. Pass noise.")
        if noise is not None and not fixed:
            raise ValueError("The model learns its noise, so new runs cannot bring their own. Leave noise out.")
        noise = y.new_zeros(y.shape[-1]) if noise is None else checked_noise(noise, noise.to(y))

        def joined(old: Tensor, new: Tensor, batch: torch.Size, axis: int) -> Tensor:
            return torch.cat([part.expand(*batch, *part.shape[axis:]) for part in (old, new)], axis)

        batch = torch.broadcast_shapes(self.batch_shape, X.shape[:-2], y.shape[:-1])
        distinct = torch.broadcast_shapes(self._scaled(slice(0))[0].shape[:-2], X.shape[:-2], (1,) * len(batch))
        model: ConditionedGP = self._copy()
        model.train_inputs = (joined(self.train_inputs[0], X, batch, -2),)
        model.train_targets = joined(self.train_targets, y, batch, -1)
        model._repeated = tuple(i for i, size in enumerate(distinct) if size == 1)
        if fixed:
            old_noise = self._known_noise
            noise_batch = torch.broadcast_shapes(old_noise.shape[:-1], noise.shape[:-1]) if batch else torch.Size()
            model.likelihood.noise_covar.noise = joined(old_noise, noise, noise_batch, -1)
        with torch.no_grad():
            model.process(self.process())
        return cast(Self, model.eval())

    def _copy(self) -> Self:
        """A copy that shares the runs, which may carry gradients."""
        return copy.deepcopy(
            self, {id(part): part for part in (*self.train_inputs, self.train_targets, self._known_noise)}
        )

    def set_train_data(self, inputs: Any = None, targets: Tensor | None = None, strict: bool = True) -> None:
        """Replace the runs, and keep the bounds and hyperparameters."""
        if isinstance(inputs, list | tuple):
            inputs = inputs[0]
        X = checked_rows(self.domain.checked("inputs", self.train_inputs[0] if inputs is None else inputs))
        y = checked_outputs(self.train_targets if targets is None else targets, X)
        check_trend(self.trend, X, self.domain)
        resized = isinstance(self.likelihood, FixedNoiseGaussianLikelihood) and self._known_noise.shape != y.shape
        if resized and self._known_noise.any():
            raise ValueError("The model has known noise for each run, so their number is fixed. Build a new model.")
        super().set_train_data(X, y, strict)
        if resized:
            self.likelihood.noise_covar.noise = torch.zeros_like(y)
        self._num_base, self._repeated = len(y), ()

    def _apply(self, fn: Any, *args: Any, **kwargs: Any) -> Self:
        """Follow moves between devices, but stay in float64."""
        self._cache = {}
        return super()._apply(
            lambda value: value.to(fn(value).device, torch.float64 if value.is_floating_point() else None)
        )

    def __getstate__(self) -> dict[str, Any]:
        """Without the cache, so that a stored model names no class of the algebra."""
        return super().__getstate__() | {"_cache": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(upgraded_attributes(state))


def _through(transform: OutcomeTransform, X: Tensor, y: Tensor, noise: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """Outputs and their noise variances on a transform's scale."""
    try:
        Y, Yvar = transform(y.unsqueeze(-1), None if noise is None else noise.unsqueeze(-1), X=X)
    except NotImplementedError:
        raise ValueError(f"{type(transform).__name__} takes no known noise. Use learn_noise in its place.") from None
    if not Y.isfinite().all():
        value = float(y[~Y.squeeze(-1).isfinite()][0])
        raise ValueError(
            f"The output {value:g} has no value on the scale of {type(transform).__name__}. Drop one or other."
        )
    return Y.squeeze(-1), None if Yvar is None else Yvar.squeeze(-1)

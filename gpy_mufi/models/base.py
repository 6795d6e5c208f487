"""What makes the kriging models BoTorch models: data, units, posteriors and conditioning."""

import copy
from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import torch
from botorch import settings
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.posteriors import GPyTorchPosterior
from botorch.utils.datasets import SupervisedDataset
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.models import ExactGP
from torch import Tensor

from gpy_mufi.kernels.correlation import log_constraint
from gpy_mufi.models.covariance import Covariance
from gpy_mufi.models.diagnostics import Validation, convergence_warnings, hold_out_finest, leave_one_out
from gpy_mufi.models.distribution import DenseCovariance, LazyCovariance, Normal, Prediction
from gpy_mufi.models.domain import Domain, as_float64
from gpy_mufi.models.likelihood import RestrictedLikelihood, Runs
from gpy_mufi.models.posterior import Members, Posterior, Sites, Update, moments
from gpy_mufi.models.summary import Summary, summarise
from gpy_mufi.models.training_data import check_noise_choice, check_trend, checked_noise, checked_runs, standardisation
from gpy_mufi.models.trend import Trend

_DENSE_LIMIT = 512  # a posterior over more points than this leaves its covariance unevaluated


class KrigingModel(ExactGP, GPyTorchModel, FantasizeMixin):
    """The common part of `MuFiGP` and `Surrogate`. A subclass says what its covariance and parameters are."""

    _num_outputs = 1
    _repeated: tuple[int, ...] = ()  # the batch dimensions along which the inputs are the same
    output_offset: Tensor
    output_scale: Tensor
    train_inputs: tuple[Tensor, ...]
    train_targets: Tensor

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        train_Yvar: Any,
        bounds: Any,
        fidelity_features: Sequence[int] | None,
        log_features: Sequence[int],
        trend: Trend,
        learn_noise: bool = False,
    ) -> None:
        X, y = checked_runs(train_X, train_Y)
        if not isinstance(trend, Trend):
            raise ValueError(f"trend must be a Trend, such as Trend(degree=1), not {trend!r}.")
        check_noise_choice(train_Yvar, learn_noise)
        domain = Domain(torch.stack(X.aminmax(dim=0)) if bounds is None else bounds, fidelity_features, log_features)
        domain.check("train_X", X)
        check_trend(trend, X, domain)
        if learn_noise:
            likelihood = GaussianLikelihood(noise_constraint=log_constraint())
        else:
            likelihood = FixedNoiseGaussianLikelihood(torch.ones_like(y))
            likelihood.noise_covar.noise = checked_noise(train_Yvar, y)  # the constructor would round it up to 1e-6
        super().__init__(X, y, likelihood)
        self.domain, self.trend = domain, trend
        offset, scale = standardisation(y, trend)
        self.register_buffer("output_offset", offset)
        self.register_buffer("output_scale", scale)
        self._num_base = len(y)  # later rows came from conditioning, and may have batch dimensions
        self._cache: dict[str, Any] = {}
        self._names = (domain.default_names(), "y")

    def _form(self) -> Covariance:
        raise NotImplementedError

    def _theta(self) -> Tensor:
        raise NotImplementedError

    def _members(self) -> Members:
        theta = self._theta()
        return Members(theta, theta.new_ones(1), theta.new_ones(1))

    def _trend_order(self) -> Tensor:
        return self.output_scale.new_ones(self.domain.m)

    def _fit(self) -> None:
        raise NotImplementedError

    def _forget(self) -> None:
        """Drop what a new fit would take over from the last one."""

    def _order_estimate(self) -> tuple[Tensor, Tensor]:
        return self._trend_order(), self.output_scale.new_zeros(self.domain.m)

    def _diverging(self) -> list[bool]:
        return [False] * self.domain.m

    @classmethod
    def construct_inputs(cls, training_data: SupervisedDataset, **options: Any) -> dict[str, Any]:
        """The constructor's arguments from a BoTorch data set and any of its other options. Ax calls this."""
        return super().construct_inputs(training_data) | options

    def custom_fit(self, mll: Any, **ignored: Any) -> Any:
        """Called by `fit_gpytorch_mll`. The fit is always the model's own, by restricted likelihood."""
        self._fit()
        return mll.eval()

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
    def _deterministic(self) -> bool:
        return isinstance(self.likelihood, FixedNoiseGaussianLikelihood) and not self._known_noise.any()

    def _scaled(self, rows: slice) -> tuple[Tensor, Tensor, Tensor]:
        """Some of the training rows, outputs and known noise variances, in the model's units."""
        z = self.domain(self.train_inputs[0][..., rows, :].double())
        y = (self.train_targets[..., rows].double() - self.output_offset) / self.output_scale
        # Fantasies repeat their inputs along the sample dimension. One copy is enough.
        z = z[tuple(slice(0, 1) if i in self._repeated else slice(None) for i in range(z.dim() - 2))]
        return z, y, self._known_noise[..., rows].double() / self.output_scale**2

    def _runs(self, count: int | None = None) -> Runs:
        """The first `count` training runs, by default all, in the model's units."""
        if count is None and self.batch_shape:
            raise ValueError("This needs a model without batch dimensions, not a batch of fantasy models.")
        z, y, noise = self._scaled(slice(count))
        z, y, noise = z.reshape(-1, *z.shape[-2:])[0], y.reshape(-1, y.shape[-1])[0], noise.reshape(-1, y.shape[-1])[0]
        return Runs(z, y, noise, self.trend._basis(z, self._trend_order()))

    def _cached(self, name: str, build: Any, with_parameters: bool = True) -> Any:
        """`build()`, kept for as long as the values that it came from stay the same.

        Values are compared because GPyTorch sets parameters in ways that leave no other trace.
        """
        state = [self.train_inputs[0], self.train_targets, self._known_noise, *self.buffers()]
        state += list(self.parameters()) if with_parameters else []
        old, value = self._cache.get(name, ([], None))
        if len(old) != len(state) or not all(map(torch.equal, old, state)):
            with torch.inference_mode(False), torch.no_grad():
                value = build()
                self._cache[name] = ([part.clone() for part in state], value)
        return value

    def _restricted_likelihood(self) -> RestrictedLikelihood:
        return self._cached("likelihood", lambda: RestrictedLikelihood(self._form(), self._runs().canonical()), False)

    def _build_posterior(self) -> tuple[Posterior, Update | None]:
        runs = self._runs(self._num_base)
        posterior = Posterior(self._form(), self._members(), runs, self.trend, self._trend_order())
        return posterior, self._build_update(posterior)

    def _build_update(self, posterior: Posterior, known: Update | None = None) -> Update | None:
        if self._num_base == self.train_targets.shape[-1]:
            return None
        z, y, noise = self._scaled(slice(self._num_base, None))
        if known is None:
            return Update(posterior, posterior.at(z), y, noise)
        new = posterior.at(z[len(known.sites.z) :])
        return Update(posterior, Sites(*map(torch.cat, zip(known.sites, new, strict=True))), y, noise)

    def _process(self) -> tuple[Posterior, Update | None]:
        """The posterior of the runs that the model was built on, and the update for those conditioned on since."""
        posterior, update = self._cached("posterior", self._build_posterior)
        if settings.propagate_grads.on() and torch.is_grad_enabled():
            return self._build_posterior() if update is None else (posterior, self._build_update(posterior))
        return posterior, update

    def _candidate_noise(self) -> Tensor:
        """The known noise that a new run is expected to have, in the model's units."""
        return self._known_noise.double().mean() / self.output_scale**2

    def _run_noise(self) -> Tensor:
        """All the noise variance of a new run, the nugget included, in the user's units."""
        return (self._process()[0].nugget + self._candidate_noise()) * self.output_scale**2

    def _rows(self, name: str, X: Any) -> Tensor:
        X = as_float64(name, X, self.bounds.device)
        self.domain.check(name, X)
        return X

    def _normal(self, X: Tensor, noise: Tensor | None = None) -> Normal:
        """The posterior at `... x q` rows, with `... x q` noise variances added, in the user's units."""
        posterior, update = self._process()
        z, square = self.domain(self._rows("X", X)), self.output_scale**2
        lazy = z.shape[-2] > _DENSE_LIMIT and noise is None and not self.batch_shape
        mean, spread = moments(posterior, update, z, joint=not lazy)
        mean, spread = self.output_offset + self.output_scale * mean, square * spread
        if lazy:
            normal = Normal(mean, LazyCovariance(z, z, partial(_covariance, posterior, update, square)))
            normal.known_variance = spread
            return normal
        if noise is not None:
            spread = spread + torch.diag_embed(noise.expand(*noise.shape[:-1], z.shape[-2]))
        batch = torch.broadcast_shapes(mean.shape[:-1], spread.shape[:-2])
        return Normal(mean.expand(*batch, -1), DenseCovariance(spread.expand(*batch, -1, -1)))

    def forward(self, X: Tensor) -> Normal:
        """The prior without the trend, in the user's units."""
        z = self.domain(self._rows("X", X))
        prior = self._prior_covariance(z) * self.output_scale**2
        return Normal(self.output_offset.expand(z.shape[:-1]), prior)

    def _prior_covariance(self, z: Tensor) -> Any:
        return DenseCovariance(self._process()[0].prior(z, z))

    def __call__(self, X: Tensor, **kwargs: Any) -> Normal:
        return self.forward(X) if self.training else self._normal(X)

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
        posterior = GPyTorchPosterior(self._normal(X, noise))
        return posterior if posterior_transform is None else posterior_transform(posterior=posterior, X=X)

    def predict(self, x: Any = None, t: Any = None) -> Prediction:
        """The output at inputs `x` and fidelities `t`. Memory stays bounded for any number of points.

        Args:
            x: `n x d` inputs, without fidelity columns. Leave it out if the model has no inputs.
            t: `n x m` fidelities, or one set for all points. By default 0: the exact solution.

        Returns:
            The pair `(mean, std)`, each of length n. It is differentiable if `x` or `t` requires a gradient.
        """
        if self.batch_shape:
            raise ValueError("predict needs a model without batch dimensions. Use posterior on fantasy models.")
        domain = self.domain
        x = domain.points("x", self.bounds.new_zeros(1, 0) if x is None else x)
        t = domain.points("t", self.bounds.new_zeros(1, domain.m) if t is None else t)
        if len(x) != len(t) and 1 not in (len(x), len(t)):
            raise ValueError(f"x has {len(x)} rows and t has {len(t)}. Give one t, or one for each row of x.")
        n = len(t) if len(x) == 1 else len(x)
        x, t = x.expand(n, -1), t.expand(n, -1)
        posterior, update = self._process()
        mean, variance = x.new_empty(n), x.new_empty(n)
        for start in range(0, n, posterior.chunk):
            rows = slice(start, start + posterior.chunk)
            z = domain(self._rows("(x, t)", domain.rows(x[rows], t[rows])))
            mean[rows], variance[rows] = moments(posterior, update, z, joint=False)
        return Prediction(self.output_offset + self.output_scale * mean, self.output_scale * variance.sqrt())

    def name_columns(self, columns: Sequence[str], output: str = "y") -> None:
        """Set the names that summaries, warnings and plots use: one for each column of `train_X`, and the output's."""
        if len(columns) != self.bounds.shape[1]:
            raise ValueError(f"Give a name for each of the {self.bounds.shape[1]} columns, not {len(columns)}.")
        self._names = ([str(name) for name in columns], str(output))

    @property
    def warnings(self) -> list[str]:
        """Why the prediction at t = 0 is a guess, if it is."""
        return convergence_warnings(self)

    def summary(self, t: Any = None) -> Summary:
        """What the model has learned, with the discretisation error at fidelities `t` (by default the finest run's)."""
        return summarise(self, t)

    def leave_one_out(self) -> Validation:
        """Each run as predicted from all the others, in closed form and with the same hyperparameters."""
        return leave_one_out(self)

    def hold_out_finest(self) -> Validation:
        """The finest runs as predicted by a new fit to the rest. This tests the extrapolation itself."""
        return hold_out_finest(self)

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any) -> Self:
        """A new model that also knows `batch_shape x q x 1` outputs at rows `X`. It takes O(n²) and refits nothing."""
        X, Y = self._rows("X", X), as_float64("Y", Y, self.bounds.device)
        if Y.shape[-2:] != (X.shape[-2], 1):
            raise ValueError(f"Y has shape {tuple(Y.shape)}, but needs to end in {X.shape[-2]} x 1 to match X.")
        noise = None if noise is None else as_float64("noise", noise, X.device).squeeze(-1)
        return self.get_fantasy_model(X, Y.squeeze(-1), noise=noise)

    def get_fantasy_model(self, inputs: Any, targets: Tensor, **kwargs: Any) -> Self:
        X = self._rows("X", inputs[0] if isinstance(inputs, list | tuple) else inputs)
        y, noise = as_float64("Y", targets, X.device), kwargs.get("noise")
        fixed = isinstance(self.likelihood, FixedNoiseGaussianLikelihood)
        if noise is None and self._known_noise.any():
            raise ValueError("The model has known noise, so new runs need theirs too. Pass noise.")
        if noise is not None and not fixed:
            raise ValueError("The model learns its noise, so new runs cannot bring their own. Leave noise out.")
        noise = y.new_zeros(y.shape[-1]) if noise is None else checked_noise(noise, noise.to(y))
        old_X, old_y, old_noise = self.train_inputs[0], self.train_targets, self._known_noise
        posterior, update = self._cached("posterior", self._build_posterior)
        model = copy.deepcopy(self, {id(part): part for part in (old_X, old_y, old_noise)} | {id(self._cache): {}})

        def joined(old: Tensor, new: Tensor, batch: torch.Size, axis: int) -> Tensor:
            return torch.cat([part.expand(*batch, *part.shape[axis:]) for part in (old, new)], axis)

        batch = torch.broadcast_shapes(self.batch_shape, X.shape[:-2], y.shape[:-1])
        own = torch.broadcast_shapes(self._scaled(slice(0))[0].shape[:-2], X.shape[:-2], (1,) * len(batch))
        model.train_inputs = (joined(old_X, X, batch, -2),)
        model.train_targets = joined(old_y, y, batch, -1)
        model._repeated = tuple(i for i, size in enumerate(own) if size == 1)
        if fixed:
            noise_batch = torch.broadcast_shapes(old_noise.shape[:-1], noise.shape[:-1]) if batch else torch.Size()
            model.likelihood.noise_covar.noise = joined(old_noise, noise, noise_batch, -1)
        model._cached("posterior", lambda: (posterior, model._build_update(posterior, None if batch else update)))
        return model.eval()

    def set_train_data(self, inputs: Any = None, targets: Tensor | None = None, strict: bool = True) -> None:
        """Replace the runs, and keep the bounds and hyperparameters."""
        if isinstance(inputs, list | tuple):
            inputs = inputs[0]
        X, y = checked_runs(
            self.train_inputs[0] if inputs is None else inputs, self.train_targets if targets is None else targets
        )
        self.domain.check("inputs", X)
        check_trend(self.trend, X, self.domain)
        resized = self._known_noise.shape != y.shape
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


def _covariance(posterior: Posterior, update: Update | None, square: Tensor, z1: Tensor, z2: Tensor) -> Tensor:
    first, second = posterior.at(z1), posterior.at(z2)
    covariance = posterior.covariance(first, second)
    return square * (covariance if update is None else covariance - update.links(first) @ update.links(second).mT)

"""The model of Boutelet and Sung, as the paper defines it."""

import dataclasses
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor

from gpy_mufi.kernels.correlation import FAMILIES
from gpy_mufi.kernels.fidelity import Numbers, positive
from gpy_mufi.kriging.covariance import PAPER_TERMS, Covariance
from gpy_mufi.kriging.custom import CustomError, WholeKernel
from gpy_mufi.kriging.posterior import HyperparameterSamples
from gpy_mufi.kriging.solution import Solution
from gpy_mufi.kriging.trend import Trend
from gpy_mufi.models.base import KrigingModel
from gpy_mufi.models.paper_fit import gradient_fit, newton_fit, restricted_loss
from gpy_mufi.models.paper_kernel import Handle, Reading, paper_kernel
from gpy_mufi.models.recipes import build, describe
from gpy_mufi.models.training_data import check_rank, read_columns

_FIRST_NOISE = 1e-3  # of the outputs' variance, until a fit
_RESTARTS, _SCATTER = 2, 1.0  # further starts for a kernel of unknown form, and how far off in each raw parameter


@dataclasses.dataclass(frozen=True, eq=False)
class Hyperparameters:
    """The hyperparameters of a `MuFiGP`, in the user's units. When setting, None leaves a value as it is.

    Attributes:
        variance: The prior variance of the exact solution.
        lengthscale: Of the exact solution, one for each input. On a log scale, in natural logarithms.
        error_lengthscale: Of the discretisation error, one for each input.
        error_scale: One for each fidelity. The error's variance is `variance · error_scale · t^(2·order)`.
        gamma: Between 0 (a ragged error along t) and 1 (a smooth one).
    """

    variance: Any = None
    lengthscale: Any = None
    error_lengthscale: Any = None
    error_scale: Any = None
    gamma: Any = None


class MuFiGP(KrigingModel):
    """A Gaussian process over inputs and fidelities whose error vanishes at t = 0.

        y(x, t) = f(x, t)ᵀβ + Z(x, t)
        Cov Z   = variance · [R(x, x'; lengthscale) + R(x, x'; error_lengthscale) · K_γ(t, t')]

    Every argument and result is in the user's units, and all arithmetic is in float64. `covar_module` sees scaled
    rows: the inputs on [0, 1], then the fidelities over their upper bounds. It is the model: priors, constraints and
    kernels that you put into it take effect. If you do not know the order, or want calibrated error bars, use
    `fit_surrogate`.

    Args:
        train_X: `n x (d + m)` inputs and fidelities.
        train_Y: `n x 1` outputs.
        train_Yvar: `n x 1` known noise variances. By default the solver is deterministic.
        bounds: `2 x (d + m)`, as for `optimize_acqf`. By default the range of `train_X`.
        fidelity_features: The fidelities' columns, by default the last. `[]` gives a single-fidelity model.
        order: The convergence order, one number or one for each fidelity.
        kernel: `gaussian`, `matern12`, `matern32` or `matern52`.
        trend: The mean, by default an unknown constant.
        gamma: A number fixes gamma, and 0.5 gives the Brownian kernel. By default it is learned, in [0.01, 0.99].
        nugget: Added to the diagonal for every run, as a share of the variance.
        learn_noise: Whether to learn a noise variance, `likelihood.noise`.
        log_features: The columns of inputs that act on a log scale.
        fidelity_kernel: Any GPyTorch kernel that vanishes at t = 0, in place of the lifted Brownian. It sees the
            fidelities over their upper bounds, and gets an output scale.
        input_kernel: Any GPyTorch kernel over the inputs, in place of `kernel`. The solution and the error get a copy.
        covar_module: Any GPyTorch kernel over whole scaled rows, in place of all of the above.
        input_transform: One of BoTorch's. It acts on the inputs only, and any parameters of its own are learned.
        outcome_transform: One of BoTorch's.
    """

    order: Tensor
    family: Tensor
    covar_module: Any
    named_priors: Any

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        train_Yvar: Any = None,
        *,
        bounds: Any = None,
        fidelity_features: Sequence[int] | None = None,
        order: Numbers = 2.0,
        kernel: str = "gaussian",
        trend: Trend = Trend(),  # noqa: B008
        gamma: float | None = None,
        nugget: float = 1e-10,
        learn_noise: bool = False,
        log_features: Sequence[int] = (),
        fidelity_kernel: Kernel | None = None,
        input_kernel: Kernel | None = None,
        covar_module: Kernel | None = None,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = None,
    ) -> None:
        X, domain = read_columns(train_X, bounds, fidelity_features, log_features, None, None)
        transforms: dict[str, Any] = {"input_transform": input_transform, "outcome_transform": outcome_transform}
        super().__init__(X, train_Y, train_Yvar, domain, trend, learn_noise=learn_noise, **transforms)
        if kernel not in FAMILIES:
            raise ValueError(f"kernel must be one of {', '.join(FAMILIES)}, not {kernel!r}.")
        if not 0 <= nugget < math.inf:
            raise ValueError(f"nugget must be 0 or more, such as 1e-10, not {nugget!r}.")
        if order is None:
            raise ValueError("MuFiGP needs an order. To learn it, use fit_surrogate.")
        if covar_module is not None and not (input_kernel is None and fidelity_kernel is None and gamma is None):
            raise ValueError("covar_module is the whole covariance. Leave out input_kernel, fidelity_kernel and gamma.")
        self.kernel, self.nugget = kernel, nugget
        self.register_buffer("order", positive("order", order, domain.m).clone())
        self.register_buffer("family", torch.tensor(FAMILIES.index(kernel)))
        if covar_module is None:
            covar_module = paper_kernel(kernel, domain.d, self.order, gamma, input_kernel, fidelity_kernel)
        self.covar_module = covar_module
        self.to(self.train_targets)
        if learn_noise:
            self.likelihood.noise = _FIRST_NOISE * self.output_scale**2
        check_rank(self.scaled_runs().basis)

    def _reading(self) -> Reading:
        return Reading(self.covar_module, self.domain.d, self.domain.m)

    def _solution_variance(self) -> Tensor:
        """In the model's units, at the centre of the box."""
        centre = self.bounds.new_tensor([[0.5] * self.domain.d + [0.0] * self.domain.m])
        return self.covar_module(centre).to_dense().squeeze()

    def covariance(self) -> Covariance:
        reading = self._reading()
        if reading.family is None:
            whole = partial(WholeKernel, kernel=self.covar_module, variance=self._solution_variance())
            return Covariance(self.domain.kernel_spec(type(self.covar_module).__name__), [whole])
        if reading.along is None or reading.is_lifted_brownian:
            return Covariance(self.domain.kernel_spec(reading.family), PAPER_TERMS)
        return Covariance(
            self.domain.kernel_spec(reading.family), (Solution, partial(CustomError, kernel=reading.along))
        )

    def _trend_order(self) -> Tensor:
        return self.order.clone()

    def _order_estimate(self) -> tuple[Tensor, Tensor]:
        """That of a user's own lifted Brownian kernel, or none if the covariance has lost the paper's form."""
        reading = self._reading()
        if reading.along is None:
            return self.order[:0], self.order[:0]
        order = reading.along.order if reading.is_lifted_brownian else self.order
        return order.clone(), torch.zeros_like(order)

    @property
    def _learned_noise(self) -> Handle | None:
        return Handle(self.likelihood.noise_covar, "noise") if isinstance(self.likelihood, GaussianLikelihood) else None

    def _relative_nugget(self, variance: Tensor) -> Tensor:
        """With any learned noise."""
        nugget, noise = self.output_scale.new_tensor([max(self.nugget, 1e-300)]), self._learned_noise
        return nugget if noise is None else nugget + noise.get() / (self.output_scale**2 * variance)

    def hyperparameter_samples(self) -> HyperparameterSamples:
        reading = self._reading()
        entries = {"variance": self._solution_variance().log()} if reading.family is None else reading.entries()
        nugget = self._relative_nugget(entries["variance"].exp())
        theta = self.covariance().layout.vector(entries | {"nugget": nugget.log()}, nugget)[None]
        return HyperparameterSamples(theta, theta.new_ones(1), theta.new_ones(1))

    def _prior_covariance(self, z: Tensor) -> Any:
        return self.covar_module(z)

    @property
    def _has_written_gradient(self) -> bool:
        return self._reading().family is not None and not any(p.requires_grad for p in self.domain.parameters())

    def log_likelihood(self) -> Tensor:
        """The restricted log likelihood in the user's units, with the log density of any priors."""
        priors = sum(prior.log_prob(value(module)).sum() for _, module, prior, value, _ in self.named_priors())
        if self._has_written_gradient:
            return super().log_likelihood() + priors
        runs, variance = self.scaled_runs(), self._solution_variance()
        noise = torch.diag(variance * self._relative_nugget(variance) + runs.noise)
        loss = restricted_loss(self.covar_module(runs.z).to_dense() + noise, runs)
        return priors - loss - (len(runs.y) - runs.basis.shape[1]) * self.output_scale.log()

    @torch.no_grad()
    def refit(self) -> None:
        """Fit the parameters to the runs, from their present values and from several other starts."""
        reading, noise = self._reading(), self._learned_noise
        unconstrained = all(handle.is_free for handle in (*reading.handles.values(), *([noise] if noise else ())))
        if self._has_written_gradient and unconstrained and not any(self.named_priors()):
            self._newton_fit()
        else:
            first = [parameter.clone() for parameter in self.parameters()]
            others = (
                [self._newton_fit] if reading.family else [partial(self._scatter, first, i) for i in range(_RESTARTS)]
            )
            gradient_fit(self, self.log_likelihood, [lambda: None, *others])
        self._num_base = len(self.train_targets)
        self._cache.pop("likelihood", None)

    def _newton_fit(self) -> None:
        reading, noise, likelihood = self._reading(), self._learned_noise, self.restricted_likelihood()
        learned = reading.learned() | {"nugget": noise is not None and noise.raw.requires_grad}
        entries = likelihood.covariance.layout.split(
            newton_fit(likelihood, self.hyperparameter_samples().theta[0], learned, self.nugget)
        )
        reading.assign(entries)
        if noise is not None and learned["nugget"]:
            share = (entries["nugget"].exp() - self.nugget).clamp_min(1e-30)
            noise.set(share * entries["variance"].exp() * self.output_scale**2, clamp=True)

    def _scatter(self, values: list[Tensor], seed: int) -> None:
        generator = torch.Generator().manual_seed(seed)
        for parameter, value in zip(self.parameters(), values, strict=True):
            step = torch.randn(value.shape, dtype=value.dtype, generator=generator).to(value)
            parameter.copy_(value + _SCATTER * parameter.requires_grad * step)

    def _options(self) -> dict[str, Any]:
        options: dict[str, Any] = {
            "order": self.order if self.domain.m else 1.0,
            "kernel": self.kernel,
            "nugget": self.nugget,
        }
        options |= {"trend": dataclasses.asdict(self.trend), "learn_noise": self._learned_noise is not None}
        return options | {"covar_module": describe(self.covar_module)}

    @classmethod
    def _built_options(cls, options: dict[str, Any]) -> dict[str, Any]:
        return options | {"trend": Trend(**options["trend"]), "covar_module": build(options["covar_module"])}

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any) -> None:
        # All families have the same parameters, so torch would load one into another without a word.
        if (kernel := FAMILIES[state_dict.get(prefix + "family", self.family)]) != self.kernel:
            raise ValueError(f"The state is of another kernel. Build the model with kernel={kernel!r} to load it.")
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _units(self) -> dict[str, Tensor]:
        """What turns each positive hyperparameter from the model's units into the user's."""
        unit = self.domain.units
        return {
            "variance": self.output_scale**2,
            "lengthscale": unit[self.domain.inputs],
            "error_lengthscale": unit[self.domain.inputs],
            "error_scale": unit[self.domain.fidelities] ** (-2 * self.order),
        }

    @property
    def hyperparameters(self) -> Hyperparameters:
        """The present values. Those that this model lacks, such as gamma without a fidelity, are None."""
        reading, units = self._reading(), self._units()
        values = {name: handle.get().detach() * units[name] for name, handle in reading.handles.items()}
        values |= {"variance": values["variance"].squeeze()} if values else {}
        return Hyperparameters(**values, gamma=reading.along.gamma.detach() if reading.is_lifted_brownian else None)

    @hyperparameters.setter
    def hyperparameters(self, new: Hyperparameters) -> None:
        if not isinstance(new, Hyperparameters):
            raise ValueError(f"Assign a Hyperparameters, such as Hyperparameters(gamma=0.5), not {new!r}.")
        reading, units = self._reading(), self._units()
        checked = {
            name: positive(name, getattr(new, name), units[name].numel()).to(units[name]) / units[name]
            for name in reading.handles
            if getattr(new, name) is not None
        }
        if new.gamma is not None and reading.is_lifted_brownian:
            reading.along.gamma = new.gamma
        for name, value in checked.items():
            reading.handles[name].set(value)

"""The recommended model: it learns the order, sets wrong runs aside, and averages over what the runs leave open."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import Log, OutcomeTransform
from torch import Tensor

from gpy_mufi.inference.averaging import average
from gpy_mufi.inference.evidence import Assumptions
from gpy_mufi.inference.orders import leading_orders
from gpy_mufi.inference.outliers import RobustFit
from gpy_mufi.inference.priors import Prior
from gpy_mufi.inference.search import StructureSearch
from gpy_mufi.inference.structure import FitState, Structure
from gpy_mufi.kernels.correlation import FAMILIES
from gpy_mufi.kernels.fidelity import positive
from gpy_mufi.kriging.covariance import Covariance
from gpy_mufi.kriging.posterior import HyperparameterSamples
from gpy_mufi.kriging.runs import Runs
from gpy_mufi.kriging.trend import Trend
from gpy_mufi.models.base import KrigingModel
from gpy_mufi.models.training_data import check_noise_choice, read_columns

Orders = float | Sequence[float | None] | Tensor | None

_RESOLUTION = 0.01  # the members tell no smaller spread of the order
_VARYING_BUFFERS = ("theta", "weights", "inflation", "modes", "aside")  # their shapes differ between fits


class Surrogate(KrigingModel):
    """The model that `fit_surrogate` returns. It takes the same arguments, and `fit_gpytorch_mll` fits it too.

    Attributes:
        trusted: Rows that the next fit keeps whatever they hold.
        screens: Whether the fit looks for wrong runs and for divergence. A field's minor components do not.
    """

    given_order: Tensor
    family: Tensor
    parts: Tensor
    proportional: Tensor
    theta: Tensor
    weights: Tensor
    inflation: Tensor
    modes: Tensor
    diverging: Tensor
    searched: Tensor
    aside: Tensor
    robust = True
    screens = True
    trusted: Sequence[int] = ()
    _kept_attributes = ("output_name", "_num_base", "importance", "run_ids", "screens", "trusted")

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        train_Yvar: Any = None,
        *,
        bounds: Any = None,
        fidelity_features: Sequence[int | str] | None = None,
        order: Orders = None,
        kernel: str | None = None,
        learn_noise: bool = False,
        log_features: Sequence[int | str] = (),
        robust: bool = True,
        inputs: Mapping[str, Any] | None = None,
        constraints: Sequence[str] | None = None,
        log_outputs: bool = False,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = None,
    ) -> None:
        if log_outputs and outcome_transform is not None:
            raise ValueError("log_outputs is an outcome transform too. Give one or the other.")
        X, domain = read_columns(train_X, bounds, fidelity_features, log_features, inputs, constraints)
        transform = Log() if log_outputs else outcome_transform
        super().__init__(
            X, train_Y, train_Yvar, domain, Trend(), input_transform=input_transform, outcome_transform=transform
        )
        if kernel not in (None, *FAMILIES):
            raise ValueError(f"kernel must be one of {', '.join(FAMILIES)}, or None to learn it, not {kernel!r}.")
        if any(parameter.requires_grad for parameter in domain.parameters()):
            raise ValueError("This input_transform has parameters to learn. Use MuFiGP, or call requires_grad_(False).")
        check_noise_choice(train_Yvar, learn_noise)
        self._families, self._noisy, self.robust = FAMILIES if kernel is None else (kernel,), learn_noise, robust
        y, m = self.train_targets, domain.m
        self.register_buffer("given_order", _given_orders(order, m).to(y))
        self.register_buffer("family", torch.tensor(FAMILIES.index(self._families[0]), device=y.device))
        self._register_plain_structure()
        theta = Prior(self.covariance(), y).centre[None]
        self.register_buffer("theta", theta)
        self.register_buffer("weights", y.new_ones(1))
        self.register_buffer("inflation", y.new_ones(1))
        self.register_buffer("modes", theta.clone())
        self.register_buffer("diverging", y.new_zeros(m, dtype=torch.bool))
        self.register_buffer("searched", y.new_zeros((), dtype=torch.long))

    def _plain_structure(self) -> dict[str, Tensor]:
        """One part, no proportional error and no outliers, which is all that release 0.1.0 knew."""
        return {
            "parts": self.family.new_ones(()),
            "proportional": self.family.new_zeros((), dtype=torch.bool),
            "aside": self.family.new_zeros(0),
        }

    def _register_plain_structure(self) -> None:
        for name, value in self._plain_structure().items():
            if name not in self._buffers:
                self.register_buffer(name, value)

    @property
    def kernel(self) -> str:
        """The kernel family in use."""
        return FAMILIES[self.family]

    @property
    def order(self) -> Tensor:
        """The convergence order of each fidelity: the given one, or the posterior mean. NaN if there is none."""
        return self._order_estimate()[0]

    @property
    def order_std(self) -> Tensor:
        """Its standard deviation, which is 0 for a given order."""
        return self._order_estimate()[1]

    @property
    def outliers(self) -> list[int]:
        """The rows of `train_X` that the fit has set aside as wrong."""
        return self.aside.tolist()

    @property
    def deterministic(self) -> bool:
        return super().deterministic and not self._noisy

    def _structure(self) -> Structure:
        return Structure(self.kernel, int(self.parts), bool(self.proportional))

    def covariance(self) -> Covariance:
        return self._structure().covariance(self.domain.kernel_spec(self.kernel))

    def hyperparameter_samples(self) -> HyperparameterSamples:
        return HyperparameterSamples(self.theta, self.weights, self.inflation)

    def fit_state(self) -> FitState | None:
        """Where the last fit ended, or None before the first."""
        if not self.searched:
            return None
        family, parts, proportional = self._structure()
        modes, set_aside = self.modes.tolist(), self.train_targets[..., self.outliers].flatten().tolist()
        return FitState(family, modes, self.diverging.tolist(), int(self.searched), parts, proportional, set_aside)

    def custom_fit(self, mll: Any, **ignored: Any) -> Any:
        self.refit(self.fit_state())
        return mll.eval()

    @torch.no_grad()
    def refit(self, earlier: FitState | None = None, excluded: Sequence[int] = ()) -> None:
        """Fit the parameters to the runs, from scratch or from where an `earlier` fit ended.

        The `excluded` rows are set aside whatever they hold.
        """
        if self.batch_shape:
            raise ValueError("This needs a model without batch dimensions, not a batch of fantasy models.")
        z, y = self.domain(self.train_inputs[0]), self.train_targets
        runs = Runs(z, y, self._known_noise, self.trend.basis(z, self._trend_order()))
        trusted, rows = torch.full_like(y, not (self.robust and self.screens), dtype=torch.bool), runs.canonical_order()
        trusted[list(self.trusted)] = True
        rows = rows[~torch.isin(rows, rows.new_tensor(excluded))]
        assumptions = Assumptions(self.given_order, self._noisy, converges=not self.screens)
        robust_fit = RobustFit(
            StructureSearch(self.domain.kernel_spec(self.kernel), assumptions, self._families),
            runs.select(rows),
            trusted[rows],
        )
        state, fit, aside, self.output_offset, self.output_scale = robust_fit(earlier)

        self.theta, self.weights, self.inflation = average(fit.posterior, fit.modes, state.diverging)
        self.modes, self._num_base = fit.modes.theta, len(y)
        self.aside = torch.cat([rows[aside], rows.new_tensor(excluded)]).sort().values
        plain = state._asdict() | {"family": FAMILIES.index(state.family)}
        for name in ("family", "parts", "proportional", "diverging", "searched"):
            setattr(self, name, getattr(self, name).new_tensor(plain[name]))
        self.eval()

    def set_train_data(self, inputs: Any = None, targets: Tensor | None = None, strict: bool = True) -> None:
        """Replace the runs, and keep the bounds and hyperparameters. A run stays aside only if it keeps its row."""
        old_X, old_y = self.train_inputs[0], self.train_targets
        super().set_train_data(inputs, targets, strict)
        X, y = self.train_inputs[0], self.train_targets

        def unchanged(rows: Sequence[int]) -> list[int]:
            return [i for i in rows if i < len(y) and X[i].equal(old_X[..., i, :]) and y[i].equal(old_y[..., i])]

        self.aside, self.trusted = self.aside.new_tensor(unchanged(self.outliers)), unchanged(self.trusted)

    def _order_estimate(self) -> tuple[Tensor, Tensor]:
        orders, learned = leading_orders(self.process().posterior), self.given_order == 0
        mean = self.weights @ orders
        std = (self.weights @ (orders - mean) ** 2).sqrt().clamp_min(_RESOLUTION)
        mean = torch.where(learned, mean, self.given_order).masked_fill(self.diverging, torch.nan)
        # Once one fidelity diverges, the members no longer differ in the others' orders.
        return mean, torch.where(learned, std.masked_fill(self.diverging.any(), torch.nan), 0.0)

    def _diverging(self) -> list[bool]:
        return self.diverging.tolist()

    def _options(self) -> dict[str, Any]:
        kernel, space = self._families[0] if len(self._families) == 1 else None, self.domain.given_space
        options: dict[str, Any] = {"order": [order or None for order in self.given_order.tolist()], "kernel": kernel}
        options |= {"learn_noise": self._noisy, "robust": self.robust}
        return options | ({"inputs": space.specs, "constraints": [c.text for c in space.constraints]} if space else {})

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any) -> None:
        if prefix + "theta" in state_dict:
            for name, value in self._plain_structure().items():
                state_dict.setdefault(prefix + name, value)
            if (state_dict[prefix + "aside"] >= self.train_targets.shape[-1]).any():
                raise ValueError("The state sets aside runs that this model lacks. Build it with the same runs.")
        for name in _VARYING_BUFFERS:
            if prefix + name in state_dict:
                setattr(self, name, getattr(self, name).new_zeros(state_dict[prefix + name].shape))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._register_plain_structure()


def _given_orders(order: Any, m: int) -> Tensor:
    """One order for each fidelity, with 0 for those to be learned."""
    if not m:
        return torch.zeros(0, dtype=torch.float64)
    if isinstance(order, str):
        raise ValueError(f"order must be a number, or None to learn it, not {order!r}.")
    entries = list(order) if isinstance(order, list | tuple) else [order] if order is None else order
    if not isinstance(entries, list):
        return positive("order", entries, m).clone()
    unknown = torch.tensor([entry is None for entry in entries])
    return positive("order", [1.0 if entry is None else entry for entry in entries], m).masked_fill(unknown, 0.0)

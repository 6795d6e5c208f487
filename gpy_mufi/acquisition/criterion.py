"""The criterion: how much a run lowers an error of the exact solution, for what it costs."""

import warnings
from typing import Any, NamedTuple, Protocol, cast
from weakref import WeakKeyDictionary

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from gpy_mufi.acquisition.cost import Cost, PowerLawCost, cost_of
from gpy_mufi.acquisition.integrated_variance import IntegratedVariance
from gpy_mufi.acquisition.weighted_variance import Target, WeightedVariance
from gpy_mufi.fields.model import FieldModel
from gpy_mufi.kriging.process import Process
from gpy_mufi.models.base import KrigingModel
from gpy_mufi.models.outputs import AnyModel, OutputModel, output_models
from gpy_mufi.serialisation.ax import register_with_ax

_POINTS = 1024  # stand for a design space where there is no closed form. The average is then good to about 1%


class Variance(Protocol):
    """Some variance of the exact solution under one process, in the model's units."""

    process: Process

    @property
    def total(self) -> Tensor: ...

    def reduction(self, z: Tensor) -> Tensor:
        """What each of `c x q` batches of scaled rows would take off it."""


class WeightedOutput(NamedTuple):
    """One output's part in a criterion."""

    model: KrigingModel
    variance: Variance
    weight: Tensor | float


def components_of(model: AnyModel) -> list[KrigingModel]:
    """The scalar Gaussian processes of a model: one for each output, and several for a field."""
    models = [component for output in output_models(model) for component in output.components]
    for part in models:
        if part.batch_shape:
            raise ValueError("The closed form needs a model without batch dimensions. Pass fantasies as X_pending.")
        if (
            part.domain.fidelity_columns != models[0].domain.fidelity_columns
            or part.bounds.shape != models[0].bounds.shape
        ):
            raise ValueError("The models of all outputs must have the same input and fidelity columns.")
    return models


_AVERAGES: WeakKeyDictionary[Process, Variance] = WeakKeyDictionary()  # each is kept for as long as its process lives


@torch.inference_mode(False)
@torch.no_grad()
def _average_variance(model: KrigingModel, process: Process) -> Variance:
    """Over the model's design space."""
    if not (model.domain.is_box and process.posterior.covariance.has_closed_form):
        z = model.domain.exact_rows(model.domain.sample(_POINTS))
        return WeightedVariance(process, Target(z, z.new_full((len(z),), 1 / len(z))))
    if process not in _AVERAGES:
        _AVERAGES[process] = IntegratedVariance(process)
    return _AVERAGES[process]


@torch.no_grad()
def imspe(model: AnyModel) -> Tensor:
    """The posterior variance of the exact solution, averaged over the inputs, in the output's units squared.

    Its root estimates the RMSE at t = 0. A list of models gives one value for each output. For an output with a
    transform, such as the logarithm, it is on that scale.
    """
    values = torch.stack([_output_imspe(output) for output in output_models(model)])
    return values[0] if isinstance(model, OutputModel) else values


def _output_imspe(output: OutputModel) -> Tensor:
    if isinstance(output, FieldModel):
        return output.centre.new_tensor(output.rmse**2)
    (model,) = components_of(output)
    return _average_variance(model, model.process()).total * model.output_scale**2


def log_ratio(reduction: Tensor, cost: Tensor) -> Tensor:
    """`log(reduction / cost)`, which stays finite for no reduction and for an infinite cost."""
    return (reduction + 1e-300).log() - cost.clamp_max(1e300).log()


class VarianceReduction(AcquisitionFunction):
    """The fall in a weighted sum of variances from a batch of runs, over their summed cost. A subclass says which."""

    X_pending: Tensor | None  # type: ignore[assignment]

    def __init__(self, model: AnyModel, cost: Cost = None, X_pending: Tensor | None = None) -> None:
        super().__init__(cast(Model, model))
        self.cost = cost
        self._outputs = components_of(model)
        self.set_X_pending(X_pending)

    def _terms(self, processes: list[Process]) -> list[WeightedOutput]:
        """What counts, given each output's process with the pending runs."""
        raise NotImplementedError

    def hints(self) -> Tensor | None:
        """Inputs near which the criterion is likely to peak, if it is not anywhere in the box."""
        domain = self._outputs[0].domain
        return None if domain.space.is_box else domain.sample(_POINTS)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        if X_pending is not None:
            X_pending = self._outputs[0].domain.checked("X_pending", X_pending).detach().flatten(0, -2).clone()
        self.X_pending = X_pending
        self._kept: tuple[list[Process], list[WeightedOutput]] = ([], [])

    @torch.inference_mode(False)
    @torch.no_grad()
    def terms(self) -> list[WeightedOutput]:
        """Each output that counts, its variance given the pending runs, and its weight. They follow the model."""
        processes = [model.process() for model in self._outputs]
        if processes != self._kept[0]:
            pending = self._outputs[0].train_inputs[0][:0] if self.X_pending is None else self.X_pending
            given = [
                process.given(model.domain(pending)) for model, process in zip(self._outputs, processes, strict=True)
            ]
            self._kept = (processes, self._terms(given))
        return self._kept[1]

    def reduction(self, X: Tensor) -> Tensor:
        """The fall from each of `... x q x (d + m)` batches of runs, whatever they cost."""
        X = self._outputs[0].domain.checked("X", X)
        flat = X.reshape(-1, *X.shape[-2:])
        parts = [weight * variance.reduction(model.domain(flat)) for model, variance, weight in self.terms()]
        return sum(parts, 0 * flat.sum((1, 2))).view(X.shape[:-2])

    @torch.no_grad()
    def total(self) -> Tensor:
        """What there is to take off."""
        return sum(
            (weight * variance.total for _, variance, weight in self.terms()), self._outputs[0].bounds.new_zeros(())
        )

    @t_batch_mode_transform()  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """The value of each of `b x q x (d + m)` batches of runs, of shape `b`."""
        reduction = self.reduction(X)
        cost = (
            reduction.new_ones(())
            if self.cost is None
            else cost_of(self.cost, self._outputs[0].domain, X.double()).sum(-1)
        )
        return log_ratio(reduction, cost) if self._log else reduction / cost


class IMSPEReduction(VarianceReduction):
    """The fall in `imspe` from a batch of runs, over their summed cost.

    Read values from this class, but optimise `LogIMSPEReduction`: these are often below 1e-6, where `optimize_acqf`
    takes no step and says nothing.

    Args:
        model: A `MuFiGP`, the result of `fit_surrogate`, or a `ModelListGP` of them. With a list, each output's fall
            counts relative to the spread of that output's training data, so that units do not matter.
        cost: A `PowerLawCost`, a BoTorch cost model, or a function from full rows to their costs. None ignores cost.
        X_pending: `p x (d + m)` runs under way. They lower the variance, and are not charged again.
        posterior_transform: A `ScalarizedPosteriorTransform`, if it is that sum of the outputs which is to be learned.
    """

    def __init__(
        self,
        model: AnyModel,
        cost: Cost = None,
        X_pending: Tensor | None = None,
        *,
        posterior_transform: ScalarizedPosteriorTransform | None = None,
    ) -> None:
        super().__init__(model, cost, X_pending)
        if posterior_transform is not None and (
            not isinstance(posterior_transform, ScalarizedPosteriorTransform)
            or len(posterior_transform.weights) != len(self._outputs)  # type: ignore[arg-type]
        ):
            raise ValueError(
                "posterior_transform must be a ScalarizedPosteriorTransform with a weight for each output."
            )
        self.posterior_transform = posterior_transform

    def _terms(self, processes: list[Process]) -> list[WeightedOutput]:
        weights: list[Any] = [model.output_scale**2 for model in self._outputs]
        if self.posterior_transform is not None:
            factors: Any = self.posterior_transform.weights
            weights = [weight * factor**2 for weight, factor in zip(weights, factors, strict=True)]
        elif not isinstance(self.model, KrigingModel):
            weights = [model.importance for model in self._outputs]
        triples = zip(self._outputs, processes, weights, strict=True)
        return [WeightedOutput(model, _average_variance(model, process), weight) for model, process, weight in triples]


class LogIMSPEReduction(IMSPEReduction):
    """The logarithm of `IMSPEReduction`, always finite. This is the one to optimise."""

    _log = True


@acqf_input_constructor(IMSPEReduction, LogIMSPEReduction)
def _construct_inputs(
    model: AnyModel,
    cost: Cost = None,
    X_pending: Tensor | None = None,
    target_fidelities: Any = None,
    posterior_transform: ScalarizedPosteriorTransform | None = None,
    constraints: Any = None,
) -> dict[str, Any]:
    """For BoTorch's registry. Ax passes `target_fidelities`, but the target here is always the exact solution."""
    register_with_ax(IMSPEReduction, LogIMSPEReduction, PowerLawCost)
    if constraints:
        warnings.warn(
            "The IMSPE learns the outputs everywhere, so constraints on them are not used. For the best design under "
            "such constraints, use LogOptimumReduction.",
            stacklevel=2,
        )
    return {"model": model, "cost": cost, "X_pending": X_pending, "posterior_transform": posterior_transform}

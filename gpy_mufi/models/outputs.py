"""One interface for the model of an output, be it a number or a field, and for the models of several."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models import ModelListGP
from botorch.models.model import ModelList
from botorch.posteriors import GPyTorchPosterior, Posterior
from torch import Tensor

from gpy_mufi.diagnostics import Diagnostic, describe_all
from gpy_mufi.models.arrays import Data
from gpy_mufi.models.diagnostics import REMEDIES
from gpy_mufi.models.distribution import Prediction, independent_normal, stacked, without_floors
from gpy_mufi.models.domain import Domain
from gpy_mufi.models.summary import Summary
from gpy_mufi.serialisation.saving import Saveable


class OutputModel(Saveable):
    """The model of one output: a `MuFiGP`, a `Surrogate` or a `FieldModel`.

    Attributes:
        output_name: The output's name in summaries, goals and plots.
        domain: The inputs and fidelities.
        is_field: Whether the output has a value at each of many points, and not a single value.
    """

    is_field = False
    output_name: str
    domain: Domain

    def predict(self, x: Data | None = None, t: Data | None = None) -> Prediction:
        """The posterior mean and standard deviation at inputs `x` and fidelities `t`, by default 0."""
        raise NotImplementedError

    def summary(self) -> Summary:
        """What the model has learned."""
        raise NotImplementedError

    @property
    def train_rows(self) -> Tensor:
        """The `n x (d + m)` inputs and fidelities of the runs."""
        raise NotImplementedError

    @property
    def outliers(self) -> list[int]:
        """The rows of `train_X` that the fit has left out as outliers."""
        return []

    @property
    def deterministic(self) -> bool:
        """Whether a run that is repeated is taken to give the same result."""
        raise NotImplementedError

    @property
    def components(self) -> Sequence[Any]:
        """The scalar Gaussian processes whose variances the criterion lowers."""
        raise NotImplementedError

    @property
    def convergence_diagnostics(self) -> list[Diagnostic]:
        """The reasons, if any, why the prediction at t = 0 is a guess. They are quick to compute."""
        raise NotImplementedError

    @property
    def diagnostics(self) -> list[Diagnostic]:
        """The `convergence_diagnostics`, and all other findings, such as outliers."""
        raise NotImplementedError

    @property
    def warnings(self) -> list[str]:
        """The `diagnostics` as text, each with its remedy."""
        return describe_all(self.diagnostics, REMEDIES)

    @property
    def doubts(self) -> list[str]:
        """The `convergence_diagnostics` as text."""
        return describe_all(self.convergence_diagnostics, REMEDIES)


class MultiOutputModel(Saveable):
    """Independent models of several outputs at the same runs, in `models`."""

    models: Any

    @property
    def domain(self) -> Domain:
        """The inputs and fidelities, which all outputs share."""
        return self.models[0].domain

    def predict(self, x: Data | None = None, t: Data | None = None) -> Prediction:
        """As `Surrogate.predict`, with a column for each scalar output and for each point of each field."""
        return stacked([model.predict(x, t) for model in self.models])

    @property
    def outliers(self) -> list[int]:
        """The rows of `train_X` that are outliers for any output."""
        return sorted({row for model in self.models for row in model.outliers})

    @property
    def components(self) -> list[Any]:
        """The components of all outputs."""
        return [component for model in self.models for component in model.components]

    @property
    def diagnostics(self) -> list[Diagnostic]:
        """The diagnostics of all outputs."""
        return [diagnostic for model in self.models for diagnostic in model.diagnostics]

    @property
    def warnings(self) -> list[str]:
        """The `diagnostics` as text, each with its remedy."""
        return describe_all(self.diagnostics, REMEDIES)

    def description(self) -> dict[str, Any]:
        return {"class": type(self).__name__, "models": [model.description() for model in self.models]}

    @classmethod
    def from_description(cls, description: dict[str, Any]) -> Self:
        return cls(*map(cls.rebuilt, description["models"])).eval()  # type: ignore[attr-defined]


class SurrogateList(ModelListGP, MultiOutputModel):  # type: ignore[misc]
    """A `ModelListGP` of one `Surrogate` for each of `k` outputs, which `fit_surrogate` returns for several.

    It adds `predict`, `outliers`, `diagnostics`, `warnings` and `save`. Summaries and validation are on its `models`.

    Args:
        *gp_models: The model of each output.

    Example:
        >>> import torch
        >>> from gpy_mufi import PowerLawCost, fit_surrogate, initial_design
        >>> X = initial_design([[0.0, 0.25], [1.0, 1.0]], PowerLawCost(2.0), budget=50)
        >>> x, h = X.T
        >>> model = fit_surrogate(X, {"drag": torch.sin(3 * x) + 0.3 * h**2, "lift": x**2 + 0.2 * h})
        >>> [output.output_name for output in model.models]
        ['drag', 'lift']
        >>> model.predict([0.2, 0.5, 0.8]).mean.shape
        torch.Size([3, 2])
    """

    models: Any

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """As for any `ModelListGP`, but with no floor under the variances."""
        parts = []
        for column, index in enumerate(range(len(self.models)) if output_indices is None else output_indices):
            noise = observation_noise[..., [column]] if isinstance(observation_noise, Tensor) else observation_noise
            parts.append(self.models[index].posterior(X, observation_noise=noise))
        if not all(isinstance(part, GPyTorchPosterior) for part in parts):
            return super().posterior(X, output_indices, observation_noise, posterior_transform)
        posterior = GPyTorchPosterior(independent_normal([part.distribution for part in parts]))
        if posterior_transform is None:
            return posterior
        return without_floors(posterior_transform(posterior=posterior, X=X))


class OutputList(torch.nn.Module, MultiOutputModel):
    """The models of several outputs of which some are fields. It is no BoTorch model, as a field has no `posterior`."""

    def __init__(self, *models: OutputModel) -> None:
        super().__init__()
        self.models = torch.nn.ModuleList(models)  # type: ignore[arg-type]


AnyModel = OutputModel | MultiOutputModel | ModelList  # what the criteria and the report take


def combine(models: Sequence[OutputModel]) -> OutputModel | MultiOutputModel:
    """One model of all these outputs. It is a BoTorch model unless one of them is a field."""
    if len(models) == 1:
        return models[0]
    if any(model.is_field for model in models):
        return OutputList(*models).eval()
    return SurrogateList(*models).eval()  # type: ignore[arg-type]


def output_models(model: AnyModel | Sequence[OutputModel]) -> list[OutputModel]:
    """The model of each output, from a model of one output or of several. This is the inverse of `combine`."""
    outputs: Any = model.models if isinstance(model, MultiOutputModel | ModelList) else model
    outputs = list(outputs) if isinstance(outputs, list | tuple | torch.nn.ModuleList) else [outputs]
    for output in outputs:
        if not isinstance(output, OutputModel):
            raise ValueError(
                f"This needs a MuFiGP, the result of fit_surrogate or fit_field, or a ModelListGP of those, not a "
                f"{type(output).__name__}. To choose runs for other models, use BoTorch's "
                "qNegIntegratedPosteriorVariance."
            )
    return outputs

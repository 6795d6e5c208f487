"""An Ax client that learns the exact solution. It needs the `ax` extra."""

import os
from typing import Any

import torch
from ax import Client
from ax.adapter.registry import Generators
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec
from ax.generators.torch.botorch_modular.acquisition import Acquisition
from ax.generators.torch.botorch_modular.surrogate import ModelConfig, SurrogateSpec
from ax.storage.botorch_modular_registry import register_acquisition
from torch import Tensor

from gpy_mufi.acquisition import IMSPEReduction, LogIMSPEReduction, PowerLawCost, propose
from gpy_mufi.kriging.trend import Trend
from gpy_mufi.models import MuFiGP, Surrogate
from gpy_mufi.models.arrays import as_float64
from gpy_mufi.serialisation.ax import register_with_ax


class ProposingAcquisition(Acquisition):
    """Searches with `propose`, inside the model's bounds, so that Ax's own range may reach down to a size of 0."""

    def optimize(self, n: int, search_space_digest: Any, *args: Any, **options: Any) -> tuple[Tensor, Tensor, Tensor]:
        if (
            any(args)
            or options.get("inequality_constraints")
            or options.get("fixed_features")
            or search_space_digest.discrete_choices
        ):
            raise ValueError("Give Ax plain ranges. Constraints and listed values go to generation_strategy.")
        criterion: Any = self.acqf
        X = propose(criterion.model, criterion.cost, q=n, X_pending=criterion.X_pending)
        with torch.no_grad():
            return X, criterion(X[:, None]), X.new_ones(len(X))


def _register() -> None:
    register_with_ax(Surrogate, MuFiGP, IMSPEReduction, LogIMSPEReduction, PowerLawCost, Trend)
    register_acquisition(ProposingAcquisition)


def generation_strategy(bounds: Any, cost: PowerLawCost, **options: Any) -> GenerationStrategy:
    """For `Client.set_generation_strategy`. Attach a few runs first, such as an `initial_design`.

    Let each fidelity's range in Ax start at 0, and `client.predict` gives the exact solution there.

    Args:
        bounds: `2 x (d + m)` limits of the runs, in the order of Ax's parameters.
        cost: What a run costs.
        **options: As for `fit_surrogate`.
    """
    _register()
    model = ModelConfig(
        Surrogate, model_options={"bounds": as_float64("bounds", bounds), **options}, input_transform_classes=None
    )
    settings = {
        "surrogate_spec": SurrogateSpec([model]),
        "acquisition_class": ProposingAcquisition,
        "botorch_acqf_class": LogIMSPEReduction,
        "botorch_acqf_options": {"cost": cost},
        "transforms": [],  # a size of 0 must stay 0
    }
    return GenerationStrategy(
        nodes=[GenerationNode("mufi", [GeneratorSpec(Generators.BOTORCH_MODULAR, generator_kwargs=settings)])]
    )


def load_client(path: str | os.PathLike[str]) -> Client:
    """`Client.load_from_json_file`, once Ax has been told of this package's classes. Its model is fitted again."""
    _register()
    client = Client.load_from_json_file(os.fspath(path))
    # Ax cannot predict after loading until it fits, and has no public way to ask for that.
    experiment, strategy = client._experiment, client._maybe_generation_strategy  # noqa: SLF001
    if strategy is not None and not experiment.lookup_data().df.empty:
        strategy.fit(experiment)
    return client

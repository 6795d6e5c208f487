"""A fit in plain words and the user's units."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from gpy_mufi.models.domain import sobol

if TYPE_CHECKING:
    from gpy_mufi.models.base import KrigingModel


@dataclass(frozen=True)
class Summary:
    """What a model has learned. Print it to read it.

    Attributes:
        output: The output's name.
        runs: Their number.
        warnings: Why the exact solution may be a guess.
        rmse: The estimated RMSE at t = 0, over the box of inputs.
        order: Each fidelity's order and its standard deviation, which is 0 for a given order. NaN without convergence.
        gamma: That of the rough error, or None without one.
        kernel: The kernel family.
        lengthscale: Of the exact solution, for each input in its units. On a log scale, in natural logarithms.
        noise: The standard deviation of a run's noise, known or learned. It is 0 for a deterministic solver.
        t: The fidelities that `discretisation_error` is for.
        discretisation_error: The root mean square, over the inputs, of the error that the solver has left at `t`.
    """

    output: str
    runs: int
    warnings: list[str]
    rmse: float
    order: dict[str, tuple[float, float]]
    gamma: float | None
    kernel: str
    lengthscale: dict[str, float]
    noise: float
    t: dict[str, float]
    discretisation_error: float

    def facts(self) -> list[tuple[str, str]]:
        """The lines of the printed form, as pairs of a label and a value."""
        facts = [("Estimated RMSE of the exact solution", f"{self.rmse:.2g}")]
        if self.t:
            at = ", ".join(f"{name} = {value:.4g}" for name, value in self.t.items())
            facts.append((f"Discretisation error at {at}", f"{self.discretisation_error:.2g}"))
        for name, (mean, std) in self.order.items():
            value = f"{mean:.2f} ± {std:.2f}" if std > 0 else f"{mean:.3g} (given)" if std == 0 else f"about {mean:.1f}"
            facts.append((f"Order in {name}", "no convergence" if math.isnan(mean) else value))
        if self.noise:
            facts.append(("Noise of a run", f"{self.noise:.2g}"))
        if self.gamma is not None:
            facts.append(("Gamma", f"{self.gamma:.2f}: {_in_words(self.gamma)}"))
        facts += [(f"Lengthscale of {name}", f"{value:.3g}") for name, value in self.lengthscale.items()]
        return facts + [("Kernel", self.kernel)] * bool(self.lengthscale)

    def __str__(self) -> str:
        width = max(len(label) for label, _ in self.facts())
        lines = [f"{self.output}, from {self.runs} runs", *(f"  Warning: {warning}" for warning in self.warnings)]
        return "\n".join(lines + [f"  {label:{width}}  {value}" for label, value in self.facts()])


def _in_words(gamma: float) -> str:
    if gamma < 0.4:
        return "the irregular part of the error is ragged, and a small change of mesh can reverse it"
    if gamma <= 0.6:
        return "the irregular part of the error changes independently from one mesh to the next"
    return "the irregular part of the error keeps its direction from one mesh to the next"


@torch.no_grad()
def summarise(model: "KrigingModel", t: Any) -> Summary:
    domain, X, members = model.domain, model.train_inputs[0], model._members()
    values, (columns, output) = model._form().natural(members.theta), model._names
    inputs, fidelities = ([columns[i] for i in group] for group in (domain.inputs, domain.fidelities))
    levels = X[:, domain.fidelities]
    t = levels[levels.prod(-1).argmin()] if t is None else domain.points("t", t).squeeze(0)
    if t.dim() > 1:
        raise ValueError(f"t must be one value for each of the {domain.m} fidelities. Call summary once for each mesh.")
    x = domain.inputs_from_unit(sobol(1024 if domain.d else 1, domain.d, X))
    posterior = model.posterior(domain.rows(x[:, None], torch.stack([t, torch.zeros_like(t)])))
    mean, covariance = posterior.mean.squeeze(-1), posterior.distribution.covariance_matrix
    difference = x.new_tensor([1.0, -1.0])
    square = (mean @ difference) ** 2 + (covariance @ difference @ difference).clamp_min(0)

    def named(names: list[str], numbers: Tensor) -> dict[str, float]:
        return dict(zip(names, numbers.tolist(), strict=True))

    order, spread = model._order_estimate()
    return Summary(
        output=output,
        runs=len(X),
        warnings=model.warnings,
        rmse=math.sqrt(covariance[:, 1, 1].mean()),
        order={
            name: (value, std) for name, value, std in zip(fidelities, order.tolist(), spread.tolist(), strict=True)
        },
        gamma=float(members.weights @ values["gamma"]) if "gamma" in values else None,
        kernel=model._form().family,
        lengthscale=named(inputs, values["lengthscale"][0] * domain.origin_and_unit[1][domain.inputs]),
        noise=0.0 if model._deterministic else float(model._run_noise().sqrt()),
        t=named(fidelities, t),
        discretisation_error=math.sqrt(square.mean()),
    )

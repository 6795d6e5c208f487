"""The answer to a goal."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from gpy_mufi.diagnostics import Diagnostic, unreliable
from gpy_mufi.models.distribution import half_width


@dataclass(frozen=True)
class Answer:
    """What the exact solution says of a goal, with the discretisation error inside the error bar. Print it to read it.

    Attributes:
        question: The goal in words.
        value: The optimum's value, the mean or the probability.
        std: Its standard deviation.
        point: For an optimum, the inputs by name. Otherwise None.
        warnings: Why the answer may not hold.
        draws: From the posterior of the truth. An optimum has two rows: the true optimum, and the truth at `point`.
        reliable: False if the runs do not settle it, so that it is a guess whatever its deviation.
        diagnostics: The `warnings` as data.
    """

    question: str
    value: float
    std: float
    point: dict[str, Any] | None
    warnings: list[str]
    draws: Tensor = field(repr=False, compare=False)
    reliable: bool = True
    diagnostics: list[Diagnostic] = field(default_factory=list, repr=False)

    def with_diagnostics(self, diagnostics: list[Diagnostic]) -> "Answer":
        """The same answer with these diagnostics, which decide its `warnings` and whether it is `reliable`."""
        warnings = [diagnostic.message for diagnostic in diagnostics]
        return replace(self, diagnostics=diagnostics, warnings=warnings, reliable=not unreliable(diagnostics))

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The ends of the interval that holds the truth with probability `level`."""
        half_width(level)  # which refuses a level that is no probability
        ends = torch.atleast_2d(self.draws).nanquantile(self.draws.new_tensor([1 - level, 1 + level]) / 2, dim=1)
        return min(float(ends[0].min()), self.value), max(float(ends[1].max()), self.value)

    def __str__(self) -> str:
        value, low, high = (rounded(number, self.std) for number in (self.value, *self.interval()))
        text = f"{self.question} is {value}, and lies between {low} and {high} with 95% probability"
        if self.point:
            text += ". It is at " + ", ".join(
                f"{k} = {v if isinstance(v, str) else f'{v:.6g}'}" for k, v in self.point.items()
            )
        return text + "."


def rounded(value: float, error: float) -> str:
    """With the digits that its error leaves meaningful."""
    if not (0 < error < math.inf and math.isfinite(value) and value):
        return f"{value:.3g}"
    digits = 2 + math.floor(math.log10(abs(value))) - math.floor(math.log10(error))
    return f"{value:#.{min(max(digits, 2), 15)}g}".rstrip(".")


def with_integration_error(draws: Tensor, replicates: Tensor) -> Tensor:
    """Draws that are also blurred by the error of averaging over points, as independent `replicates` show it."""
    normals = torch.randn(len(draws) // 2, dtype=torch.float64, generator=torch.Generator().manual_seed(1)).to(draws)
    return draws + torch.cat([normals, -normals]) * replicates.std() / math.sqrt(len(replicates))

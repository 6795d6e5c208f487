"""The results of a fit: the covariance's structure, its posterior modes, and the state for a warm start."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from gpy_mufi.inference.evidence import ParameterPosterior
from gpy_mufi.kriging.covariance import Covariance, recommended_terms
from gpy_mufi.kriging.likelihood import Evaluation
from gpy_mufi.kriging.pairs import KernelSpec
from gpy_mufi.kriging.posterior import Posterior

_WARM_GROWTH = 1.25  # a warm start keeps its structure until the runs have grown by this factor
_STORED_OUTLIERS = "set_aside"  # the key that the journal format gives `outlier_values`


class Structure(NamedTuple):
    """The kernel family, the number of additive parts in the solution, and whether an error is proportional to them."""

    family: str
    parts: int = 1
    proportional: bool = False

    def covariance(self, spec: KernelSpec) -> Covariance:
        """The recommended model's covariance with this structure."""
        return Covariance(spec._replace(family=self.family), recommended_terms(self.parts, self.proportional))


class Fit(NamedTuple):
    """A structure, its hyperparameters' posterior given a set of runs, and that posterior's modes, the best first."""

    structure: Structure
    posterior: ParameterPosterior
    modes: Evaluation

    def __str__(self) -> str:
        family, parts, _ = self.structure
        runs = len(self.posterior.runs.y)
        return f"{family} kernel, {parts} additive part(s), {runs} runs, log evidence {self.log_evidence:.1f}"

    @property
    def loss(self) -> float:
        """The negative log posterior density at the best mode."""
        return float(self.modes.loss[0])

    @property
    def log_evidence(self) -> float:
        """The Laplace approximation to the log evidence, at the best mode."""
        return float(self.posterior.log_evidence(self.modes.select(slice(0, 1))))

    def predictive(self) -> Posterior:
        """The posterior process at the best mode."""
        return self.posterior.predictive(self.modes.theta[0])


class FitState(NamedTuple):
    """The result of a search as plain data, which is all that a later search needs for a warm start.

    Attributes:
        family, parts, proportional: The `Structure`.
        modes: Vectors `theta`, the best first.
        diverging: For each fidelity, whether the divergence test found that the runs do not converge.
        searched: The number of runs at the last search from scratch.
        outlier_values: The outputs of the outliers. Unlike their rows, these stay valid when runs are inserted.
    """

    family: str
    modes: list[list[float]]
    diverging: list[bool]
    searched: int
    parts: int = 1
    proportional: bool = False
    outlier_values: Sequence[float] = ()

    def is_recent(self, n: int) -> bool:
        """Whether the last search from scratch saw nearly all of `n` runs."""
        return self.searched <= n < _WARM_GROWTH * self.searched

    def to_json(self) -> dict[str, Any]:
        """The state as a journal stores it."""
        stored = self._asdict()
        stored[_STORED_OUTLIERS] = stored.pop("outlier_values")
        return stored

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "FitState":
        """The inverse of `to_json`. Fields that an older journal lacks take their defaults."""
        fields = dict(stored)
        return cls(outlier_values=fields.pop(_STORED_OUTLIERS, ()), **fields)

    @property
    def structure(self) -> Structure:
        return Structure(self.family, self.parts, self.proportional)

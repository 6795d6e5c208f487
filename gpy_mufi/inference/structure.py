"""Which terms a fit has, and where a fit ended."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from gpy_mufi.inference.evidence import ParameterPosterior
from gpy_mufi.kriging.covariance import Covariance, recommended_terms
from gpy_mufi.kriging.likelihood import Evaluation
from gpy_mufi.kriging.pairs import KernelSpec

_STORED_OUTLIERS = "set_aside"  # the key that the journal format gives `outlier_values`


class Structure(NamedTuple):
    """The kernel family, the solution's additive parts, and whether the error may be in proportion to them."""

    family: str
    parts: int = 1
    proportional: bool = False

    def covariance(self, spec: KernelSpec) -> Covariance:
        return Covariance(spec._replace(family=self.family), recommended_terms(self.parts, self.proportional))


class Fit(NamedTuple):
    """A structure, its parameters' posterior given some runs, and the modes of that, the best first."""

    structure: Structure
    posterior: ParameterPosterior
    modes: Evaluation

    @property
    def log_evidence(self) -> float:
        return float(self.posterior.log_evidence(self.modes.select(slice(0, 1))))


class FitState(NamedTuple):
    """Where a search ended, which is all that a later one needs for a warm start. It is plain data, fit for JSON.

    Attributes:
        family, parts, proportional: The `Structure`.
        modes: Parameter vectors, the best first.
        diverging: For each fidelity, whether the runs speak against convergence.
        searched: The number of runs at the last search from scratch.
        outlier_values: The outputs of the outliers. Unlike their rows, these hold when runs are inserted.
    """

    family: str
    modes: list[list[float]]
    diverging: list[bool]
    searched: int
    parts: int = 1
    proportional: bool = False
    outlier_values: Sequence[float] = ()

    def to_json(self) -> dict[str, Any]:
        """As a journal stores it."""
        stored = self._asdict()
        stored[_STORED_OUTLIERS] = stored.pop("outlier_values")
        return stored

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "FitState":
        fields = dict(stored)
        return cls(outlier_values=fields.pop(_STORED_OUTLIERS, ()), **fields)

    @property
    def structure(self) -> Structure:
        return Structure(self.family, self.parts, self.proportional)

"""Twenty-eight real computations with exact answers, on which surrogates are judged, and two that never converge.

Tune methods on the development half only. The held-out half says whether the tuning carries over.
"""

from benchmarks.yardstick.cases import CASES, Case
from benchmarks.yardstick.divergent import DIVERGENT

__all__ = ["CASES", "DIVERGENT", "Case"]

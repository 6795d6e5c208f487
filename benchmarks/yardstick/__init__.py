"""Real computations with exact answers, on which surrogates are judged, and two that never converge.

`CASES` have been in view while the methods were developed. `FRESH` ones have not.
"""

from benchmarks.yardstick.cases import CASES, Case
from benchmarks.yardstick.divergent import DIVERGENT
from benchmarks.yardstick.fresh import FRESH

__all__ = ["CASES", "DIVERGENT", "FRESH", "Case"]

"""Missing-value codes: numbers such as -999 and 9.99e30, which programs write where they have no value."""

import re
from typing import Literal

import numpy as np

_NEAR = 0.5  # a value within this fraction of another is an ordinary neighbour of it, whatever its digits
_FAR = 10  # times the range of the others. A steep response may reach 999 by chance, but hardly from so far below.
_HUGE = 1e20  # the smallest of the round fill values in use
_HUGE_RATIO = 1e6  # times the largest other value. Densities and the like reach _HUGE, but in smaller steps.
_FILL = 1e30  # from here on, a round number is no result even if it stands alone

_WHOLE_NINES = [10.0**digits - 1 for digits in range(2, 11)]
_NINES = np.array([float(f"{whole:.0f}.{'9' * decimals}") for whole in _WHOLE_NINES for decimals in range(7)])
_NINES = np.concatenate([_NINES[_NINES >= 999], -_NINES, [-999.25]])  # but 99 and 99.9 are everyday percentages
_NINES = np.concatenate([_NINES, _NINES[np.abs(_NINES) < 1e4].astype(np.float32)])
# Round numbers, nines, the fill value of netCDF, and the largest floats.
_HUGE_MANTISSA = re.compile(r"1\.000e.*|9\.9+0*e.*|9\.969e\+36|3\.40\de\+38|1\.701e\+38|1\.79\de\+308")


def classify_values(values: np.ndarray) -> np.ndarray:
    """Label each value of a column "value", "code" or "unsure". A code has typical digits, and is far from the rest."""
    distinct = np.unique(values[np.isfinite(values)])
    suspect = np.isin(distinct, _NINES)
    for i in np.flatnonzero(np.abs(distinct) >= _HUGE):
        suspect[i] = _HUGE_MANTISSA.fullmatch(f"{abs(distinct[i]):.3e}") is not None
    labels = np.full(len(values), "value", dtype=object)
    for value in distinct[suspect]:
        others = distinct[~suspect]
        if suspect.all():  # such as 999, 999.9 and 999.99, which converge to 1000
            others = distinct[(distinct != value) & (np.abs(distinct - value) <= _NEAR * abs(value))]
        labels[values == value] = _classify(float(value), others)
    return labels


def is_certain_code(values: np.ndarray) -> np.ndarray:
    """Find the values that are codes even among inputs or costs, where 999 may well be meant."""
    return (classify_values(values) == "code") & ((values <= -999) | (values >= _HUGE))


def is_huge_fill_value(values: np.ndarray) -> np.ndarray:
    """Find the codes such as -1e300 in one run's result, which may be a single number."""
    return _codes_among(values, np.abs(values) >= _FILL)


def is_fill_value(values: np.ndarray) -> np.ndarray:
    """Also find -999 and the like among other values. But -999.999 may be the reaction to a load of 1000."""
    is_nines = np.isin(-values, _WHOLE_NINES[1:]) & (values != values[:1]).any()
    return _codes_among(values, (np.abs(values) >= _FILL) | is_nines)


def _codes_among(values: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    return candidates & (classify_values(values) == "code") if candidates.any() else candidates


def _classify(value: float, others: np.ndarray) -> Literal["value", "code", "unsure"]:
    if not len(others):
        return "code"
    low, high = float(others.min()), float(others.max())
    if abs(value) >= _HUGE:
        return "code" if abs(value) > _HUGE_RATIO * max(-low, high) else "value"
    if value < 0 <= low:
        return "code"
    gap, spread = np.abs(others - value).min(), high - low
    if gap <= max(_NEAR * abs(value), spread):
        return "value"
    return "code" if value <= -999 or gap > _FAR * spread else "unsure"

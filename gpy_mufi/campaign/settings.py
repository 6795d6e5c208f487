"""A campaign's settings: checked, and in the plain form that the journal stores."""

import dataclasses
import json
import math
from collections.abc import Mapping
from typing import Any

from gpy_mufi.acquisition.cost import Cost, PowerLawCost, affordable
from gpy_mufi.campaign.ledger import CHANGEABLE, CUSTOM_COST, Ledger
from gpy_mufi.checks import as_float, number, require_choice, whole
from gpy_mufi.designs import DESIGNS
from gpy_mufi.simulators.results import COSTS
from gpy_mufi.spaces.design_space import DesignSpace
from gpy_mufi.spaces.goal import Goal

Settings = dict[str, Any]


def checked_settings(space: DesignSpace, cost: Cost, **given: Any) -> Settings:
    """What stays fixed for the life of a campaign."""
    require_choice("design", given["design"], DESIGNS)
    for name in {*COSTS, "id"} & set(space.names):
        raise ValueError(f"{name!r} stands for a run's own {name}, so no input or fidelity can have it. Rename it.")
    outputs = _names("outputs", given["outputs"])
    if outputs is not None and len({*outputs, *space.names}) < len(outputs) + len(space.names):
        raise ValueError(f"outputs repeats a name, or uses that of an input or a fidelity: {outputs!r}.")
    for name in ("learn_noise", "robust"):
        if not isinstance(given[name], bool):
            raise ValueError(f"{name} must be true or false, not {given[name]!r}.")
    if space.constraints:
        space.unit_sample(1024)  # which refuses constraints that leave no room
    initial = given["initial_budget"]
    settings = given | {
        "cost": _cost(cost, len(space.fidelities)),
        "outputs": outputs,
        "constraints": [constraint.text for constraint in space.constraints] or None,
        "goal": None if given["goal"] is None else Goal(given["goal"]).spec,
        "log_outputs": _names("log_outputs", given["log_outputs"] or None),
        "meshing_cost": _meshing_cost(given["meshing_cost"], len(space.fidelities)),
        "robust": None if given["robust"] else False,  # a default is None, as it is in a journal that lacks the setting
        "valid": _valid_ranges(given["valid"]),
        "order": _orders(given["order"], list(space.fidelities)),
        "initial_budget": None if initial is None else number("initial_budget", initial, positive=True),
        "seed": whole("seed", given["seed"], 0),
    }
    try:
        return json.loads(
            json.dumps({"inputs": space.input_specs, "fidelities": space.fidelity_specs} | settings, allow_nan=False)
        )
    except (TypeError, ValueError) as error:
        raise ValueError(f"metadata must be plain data that JSON can hold: {error}") from None


def _cost(cost: Cost, m: int) -> Any:
    if isinstance(cost, PowerLawCost):
        if len(cost.exponents) not in (1, m):
            raise ValueError(f"The cost has {len(cost.exponents)} exponents. Give one for each of the {m} fidelities.")
        return dataclasses.asdict(cost) | {"exponents": cost.exponents * (m if len(cost.exponents) == 1 else 1)}
    if cost is not None and not callable(cost):
        raise ValueError(f"cost must be a PowerLawCost, a function of rows, or None to learn it, not {cost!r}.")
    return None if cost is None else CUSTOM_COST


def _meshing_cost(cost: Any, m: int) -> Any:
    if cost is None or cost == 0:
        return None
    if not isinstance(cost, PowerLawCost) or not m:
        raise ValueError(f"meshing_cost must be a PowerLawCost of the fidelities, not {cost!r}.")
    return _cost(cost, m)


def _names(what: str, given: Any) -> list[str] | None:
    names = [given] if isinstance(given, str) else given
    if names is not None and not (isinstance(names, list | tuple) and names and all(isinstance(n, str) for n in names)):
        raise ValueError(f"{what} must be a list of names, such as ['drag', 'lift'], not {given!r}.")
    return names and list(names)


def _orders(order: Any, names: list[str]) -> list[float | None]:
    order = order.tolist() if hasattr(order, "tolist") else order
    if isinstance(order, Mapping):
        for name in order:
            require_choice("fidelity in order", name, names)
        order = [order.get(name) for name in names]
    orders = order if isinstance(order, list | tuple) else [order] * len(names)
    if len(orders) != len(names):
        raise ValueError(f"order has {len(orders)} values. Give one, or one for each of the {len(names)} fidelities.")
    return [None if value is None else number("order", value, positive=True) for value in orders]


def _valid_ranges(valid: Any) -> dict[str, list[float | None]] | None:
    """With None for an open end, because JSON has no infinity."""
    if not isinstance(valid, Mapping | None):
        raise ValueError(f"valid must map outputs to ranges, such as {{'drag': (0, 1)}}, not {valid!r}.")
    ranges = {}
    for name, given in (valid or {}).items():
        ends = [as_float(end) for end in given] if isinstance(given, list | tuple) else []
        if len(ends) != 2 or ends[0] is None or ends[1] is None or not ends[0] < ends[1]:
            raise ValueError(f"valid.{name} must be a range [low, high], not {given!r}. An end may be inf or -inf.")
        ranges[str(name)] = [end if end is not None and math.isfinite(end) else None for end in ends]
    return ranges or None


def check_budgets(ledger: Ledger, cheapest: float) -> None:
    budget, initial = ledger.limits["budget"], ledger.settings["initial_budget"]
    for name, value in (("budget", budget), ("initial_budget", initial)):
        if value is not None and not affordable(cheapest, value):
            raise ValueError(f"The {name}, {value:g}, is below the cost of the cheapest run, {cheapest:g}. Raise it.")
    if (initial or 0) > budget:
        raise ValueError(f"initial_budget, {initial:g}, is above the budget, {budget:g}. Lower it.")


def check_same(ledger: Ledger, settings: Settings, path: Any) -> None:
    """Refuse settings that are not those of the campaign in a folder."""
    known, wanted = ledger.outputs, settings["outputs"]
    found = _differences(
        ledger.settings, settings | {name: ledger.settings.get(name) for name in ("outputs", *CHANGEABLE)}
    )
    if wanted and ledger.having("done") and not set(wanted) <= set(known or ()):
        found.append(f"outputs is {known} in the journal and can only be narrowed, but is {wanted} here")
    if found:
        raise ValueError(f"{path} holds another campaign: {'; '.join(found)}. Restore that, or use a new folder.")


def _differences(stored: Any, given: Any, key: str = "") -> list[str]:
    """Each place where two sets of settings disagree, in words."""
    if isinstance(stored, dict) and isinstance(given, dict):
        found = [
            line
            for name in stored | given
            for line in _differences(stored.get(name), given.get(name), f"{key}.{name}".lstrip("."))
        ]
        if found or key not in ("inputs", "fidelities"):
            return found
        stored, given = list(stored), list(given)  # their order is that of the columns
    if stored == given:
        return []
    before, now = ("not set" if value is None else json.dumps(value) for value in (stored, given))
    return [f"{key} is {before} in the journal, but {now} here"]

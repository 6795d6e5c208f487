"""Config files. Their keys are the arguments of `Campaign`, `PowerLawCost` and `Command`."""

import importlib
import inspect
import re
import sys
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

from gpy_mufi.acquisition import PowerLawCost
from gpy_mufi.campaign import Campaign, Command
from gpy_mufi.checks import number, require_choice, whole
from gpy_mufi.problems import Problem, load_problem
from gpy_mufi.simulators.worker import Simulator, describe
from gpy_mufi.tables import decode_text

_MAX_BYTES = 1 << 24  # a longer file was named by mistake, and might not fit in memory

# A no-break space outside strings, as left by pasting from a web page. Group 1 matches a string, which is kept.
_PASTED_SPACE = re.compile(r"""("(?:\\.|[^"\\\n])*"|'[^'\n]*')|\xa0""")
_TABLES = ("inputs", "fidelities", "cost", "meshing_cost", "simulator", "existing", "derived", "cluster")
_OPTIONS = [name for name in inspect.signature(Campaign).parameters if name not in (*_TABLES, "path", "metadata")]
_COMMAND = tuple(name for name in inspect.signature(Command).parameters if name not in ("derived", "directory"))
_EXISTING = ("table", "outputs", "cost", "dimension", "where", "zone", "sheet", "decimal", "encoding")


def _check_keys(table: dict[str, Any], known: Collection[str], place: str) -> None:
    for key in table:
        if key not in known and key in (*_OPTIONS, "workers"):
            raise ValueError(f"{key} is under {place}, but belongs at the top of the file, above every [table].")
        require_choice(f"key in {place}", key, known)


def _load(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        data = file.read(_MAX_BYTES + 1)
    if len(data) > _MAX_BYTES:
        raise ValueError(f"it is over {_MAX_BYTES:,} bytes long, which is too long for a config.")
    try:
        settings = tomllib.loads(_PASTED_SPACE.sub(lambda match: match[1] or " ", decode_text(data)))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(f"it is not valid TOML: {error}. `gpy-mufi init` writes an example.") from None
    _check_keys(settings, (*_OPTIONS, "workers", *_TABLES), "the config")
    for name in _TABLES:
        if not isinstance(settings.get(name, {}), dict):
            raise ValueError(f"{name} must be a table: a line [{name}], with its keys below.")
    if "budget" not in settings:
        raise ValueError("budget is missing. Put a line such as `budget = 1000` at the top, above every [table].")
    return settings


class Config:
    """A checked config file.

    Attributes:
        path: The file.
        directory: Its folder, to which the file names in it are relative.
        problem: The built-in problem that it names, if any.
        workers: How many runs are made in parallel.
        cluster: The arguments of `start_cluster`, if any.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.directory = path, path.absolute().parent
        try:
            self._settings = _load(path)
            self._simulator = self._settings.get("simulator", {})
            self.cluster: dict[str, Any] | None = self._settings.get("cluster")
            self.workers = whole("workers", self._settings.get("workers", (self.cluster or {}).get("jobs", 1)), 1)
            self.problem = self._read_problem()
            self._cost, self._meshing_cost = self._read_cost("cost"), self._read_cost("meshing_cost")
            _check_keys(self._settings.get("existing", {}), _EXISTING, "[existing]")
            self._build(None)  # in memory, so that a mistake leaves no folder behind
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None

    def _read_problem(self) -> Problem | None:
        simulator = dict(self._simulator)
        kinds = [kind for kind in ("command", "steps", "function", "problem") if kind in simulator]
        if len(kinds) > 1:
            raise ValueError(f"[simulator] has both {kinds[0]} and {kinds[1]}. Keep one.")
        if "derived" in self._settings and kinds in (["function"], ["problem"]):
            raise ValueError(f"[derived] makes placeholders for a command, and a {kinds[0]} has none. Leave it out.")
        if kinds == ["problem"]:
            return load_problem(simulator.pop("problem"), **simulator)
        known = ("function",) if kinds == ["function"] else (*_COMMAND, "function", "problem")
        _check_keys(simulator, known, "[simulator]")
        return None

    def _read_cost(self, key: str) -> PowerLawCost | None:
        if key not in self._settings:
            return None
        cost = self._settings[key]
        _check_keys(cost, ("exponents", "scale", "overhead"), f"[{key}]")
        if key == "meshing_cost" and cost.get("scale") == 0:  # all meshes cost the same, or nothing
            return PowerLawCost(0.0, number(f"{key}.overhead", cost["overhead"])) if cost.get("overhead") else None
        if "exponents" not in cost:
            raise ValueError(f"[{key}] needs exponents, such as [2.0]. To learn the cost, leave [{key}] out.")
        exponents = cost["exponents"] if isinstance(cost["exponents"], list) else [cost["exponents"]]
        scale: Any = "learned" if cost.get("scale") == "learned" else number(f"{key}.scale", cost.get("scale", 1.0))
        overhead = number(f"{key}.overhead", cost.get("overhead", 0.0))
        return PowerLawCost([number(f"{key}.exponents", value) for value in exponents], scale, overhead)

    def _build(self, folder: Path | None) -> Campaign:
        columns = {name: self._settings.get(name, getattr(self.problem, name, {})) for name in ("inputs", "fidelities")}
        for name, given in columns.items():
            wanted = getattr(self.problem, name, given)
            if self.problem and set(given) != set(wanted):
                raise ValueError(f"[{name}] must name exactly those of the problem: {', '.join(wanted)}.")
        if not columns["fidelities"] and "fidelities" not in self._settings:
            raise ValueError("[fidelities] is missing. Add it, with a range of mesh sizes such as h = [0.05, 0.25].")
        options = {key: self._settings[key] for key in _OPTIONS if key in self._settings}
        # A built-in problem is journalled, so that it cannot change when the campaign resumes. A command may be edited.
        metadata = self._simulator if self.problem else None
        return Campaign(
            **columns, path=folder, metadata=metadata, cost=self._cost, meshing_cost=self._meshing_cost, **options
        )

    def campaign(self, folder: Path | None) -> Campaign:
        """Start or resume the campaign in a folder, or in memory, and add the existing runs that the config names."""
        existing = dict(self._settings.get("existing", {}))
        if not existing:
            return self._build(folder)
        in_memory = self._build(None)  # so that a mistake in the table leaves no folder behind
        outputs = existing.pop("outputs", self._settings.get("outputs", "y"))
        if not isinstance(existing.get("table"), str):
            raise ValueError(f'{self.path}: [existing] needs a file, such as table = "runs.csv".')
        table = in_memory.read_runs(self.directory / existing.pop("table"), outputs=outputs, **existing)
        in_memory.add_table(table)
        campaign = self._build(folder)
        campaign.add_table(table)
        return campaign

    def simulator(self) -> Simulator:
        """The problem's solver, the command or the function in `[simulator]`."""
        try:
            if self.problem:
                return self.problem.solve
            if self._simulator.keys() & {"command", "steps"}:
                return Command(directory=self.directory, derived=self._settings.get("derived"), **self._simulator)
            if "function" in self._simulator:
                return self._import_function(self._simulator["function"])
            raise ValueError("[simulator] needs a command, steps, a function or a problem. Or use ask and tell.")
        except ValueError as error:
            raise ValueError(f"{self.path}: {error}") from None

    def _import_function(self, reference: object) -> Simulator:
        module, _, name = str(reference).partition(":")
        if not module or not name:
            raise ValueError(f'function must be "module:name", such as "solve:solve", not {reference!r}.')
        sys.path.insert(0, str(self.directory))
        try:
            imported = importlib.import_module(module.removesuffix(".py"))
        except (Exception, SystemExit) as error:
            raise ValueError(f"function: {module} cannot be imported. {describe(error)}") from None
        require_choice(f"function in {module}", name, [key for key, value in vars(imported).items() if callable(value)])
        return getattr(imported, name)

"""The entries of a command's `results`: what each may say, and reading it from the run's files."""

import graphlib
import math
import re
import statistics
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import PurePath

import numpy as np

from gpy_mufi.checks import as_float, require_choice
from gpy_mufi.simulators.components import DERIVED, FOAM_TO_VOIGT, component_of
from gpy_mufi.simulators.field import Field
from gpy_mufi.simulators.folders import Outputs, Written, require_inside
from gpy_mufi.simulators.logs import matches, read_text, regex
from gpy_mufi.simulators.meshes import read_latest, require_modules
from gpy_mufi.simulators.placeholders import Text, Value
from gpy_mufi.simulators.process import LOGS
from gpy_mufi.simulators.results import SimulatorError
from gpy_mufi.spaces.expressions import Expression
from gpy_mufi.tables.missing_codes import is_fill_value
from gpy_mufi.tables.numerals import parse_number
from gpy_mufi.tables.solver_output import SolverOutput

Reading = float | Field | SimulatorError  # the error's text completes the sentence "The command ..."

_KEYS = ("file", "block", "column", "take", "last", "pattern", "coordinates", "array", "component", "formula")
_NEEDS = {"coordinates": ["column"], "component": ["array", "column"], "array": ["file"]}  # one of these
_EXCLUDES = {
    "formula": _KEYS[:-1],
    "pattern": ("column", "coordinates", "array", "block"),
    "array": ("column", "coordinates", "last"),
    "coordinates": ("take",),
}
# For each choice of `take`: the values that must be valid numbers, and how they are reduced to one.
_TAKES: dict[str, tuple[slice, Callable[[Sequence[float]], float]]] = {
    "last": (slice(-1, None), min),
    "first": (slice(1), min),
    "min": (slice(None), min),
    "max": (slice(None), max),
    "absmax": (slice(None), lambda values: max(map(abs, values))),
    "mean": (slice(None), statistics.fmean),
}


class ResultReaders:
    """Reads all entries of `results`.

    Attributes:
        readers: Each entry's reader by name, in the user's order.
    """

    def __init__(self, results: Mapping[str, object]) -> None:
        self.readers = {name: ResultReader(name, entry) for name, entry in results.items()}
        needs = {name: reader.names.intersection(results) - {name} for name, reader in self.readers.items()}
        try:
            self._order = list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            raise ValueError(f"results {' and '.join(error.args[1][1:])}: their formulas use each other.") from None

    @property
    def fields(self) -> list[str]:
        """The names of the entries that give a field."""
        found: list[str] = []
        for reader in (self.readers[name] for name in self._order):
            if reader.is_field or reader.names.intersection(found):
                found.append(reader.name)
        return found

    def check(self, placeholders: Collection[str], local: bool) -> None:
        """Refuse an unknown name in a formula, and for runs on this machine a file whose library is missing."""
        from gpy_mufi.simulators.mesh_reader import libraries  # not above, since that module is also run as a program

        for name, reader in self.readers.items():
            try:
                if reader.formula:
                    reader.formula.check([*placeholders, *(other for other in self.readers if other != name)])
            except ValueError as error:
                raise ValueError(f"results {name}: {error}") from None
            if local and reader.file and "array" in reader.entry:
                require_modules(libraries(PurePath(reader.file.text).suffix))

    def read(self, outputs: Outputs, values: Mapping[str, Value]) -> dict[str, Reading]:
        """Read each entry. One that cannot be read gets the error that says why."""
        found: dict[str, Reading] = {}
        for name in self._order:
            try:
                found[name] = self.readers[name].read(outputs, values, found)
            except SimulatorError as error:
                found[name] = error
        return {name: found[name] for name in self.readers}


class ResultReader:
    """Reads one entry of `results`, such as `{"file": "forces.dat", "column": 2, "take": "max"}`."""

    def __init__(self, name: str, entry: object) -> None:
        self.name = name
        try:
            self._check_keys(entry)
            self._parse()
        except ValueError as error:
            raise ValueError(f"results {name}: {error}") from None

    def _check_keys(self, entry: object) -> None:
        if not isinstance(entry, Mapping) or not entry:
            raise ValueError(f'it must be a table such as {{ file = "out.dat", column = 2 }}, not {entry!r}.')
        for key in entry:
            require_choice("key", key, _KEYS)
            if not entry.keys() & _NEEDS.get(key, [key]):
                raise ValueError(f"{key} needs {' or '.join(_NEEDS[key])} too. Add it.")
            for other in _EXCLUDES.get(key, ()):
                if other in entry:
                    raise ValueError(f"{key} and {other} do not go together. Keep one.")
        if "file" in entry:
            require_inside("file", entry["file"])
        elif not entry.keys() & {"pattern", "column", "formula"}:
            raise ValueError("it needs a file, a column, a pattern or a formula. Add one.")
        self.entry = dict(sorted(entry.items()))

    def _parse(self) -> None:
        entry = self.entry
        self.file = Text(entry["file"], f"results {self.name}") if "file" in entry else None
        self.formula = Expression(entry["formula"]) if "formula" in entry else None
        self.names = self.formula.names if self.formula else set[str]()
        self.is_field = "coordinates" in entry or ("array" in entry and "take" not in entry)
        require_choice("take", entry.get("take", "last"), _TAKES)
        self._taken, self._reduce = _TAKES[entry.get("take", "last")]
        self._pattern = regex("pattern", entry["pattern"]) if "pattern" in entry else None
        if self._pattern and self._pattern.groups > 1:
            raise ValueError("pattern has several groups. Keep (...) around the number, and write the rest (?:...).")

        self._columns, self._axes = _listed(entry.get("column", 1)), _listed(entry.get("coordinates", 1))
        if not 1 <= len(self._axes) <= 3:
            raise ValueError(f"coordinates must be one to three columns, not {entry['coordinates']!r}.")
        for column in (*(self._columns or [[]]), *self._axes):
            if not (_is_count(column) or _is_text(column)):
                raise ValueError(f"a column is a name, or a number counted from 1, not {column!r}.")
        self._component = entry.get("component")
        if not (self._component in (None, *DERIVED) or _is_count(self._component)):
            choices = " or ".join(map(repr, DERIVED))
            raise ValueError(f"component is a number counted from 1, {choices}, not {self._component!r}.")
        if len(self._columns) > 1 and self._component not in DERIVED:
            raise ValueError(f"several columns need component = {' or '.join(map(repr, DERIVED))}. Add it.")
        self._block = _listed(entry.get("block", []))
        if not all(map(_is_text, self._block)):
            raise ValueError(f"block is some text in a table's title, or a list of those, not {entry['block']!r}.")

        last = as_float(entry.get("last", 1)) or 0.0
        if not (0 < last <= 1 or (last > 1 and last % 1 == 0)):
            raise ValueError(f"last is a share such as 0.2, or a count such as 100, not {entry['last']!r}.")
        if "last" in entry and not self.is_field and entry.get("take", "last") == "last":
            raise ValueError('last needs a way to reduce those rows to one number. Add take = "mean", for example.')

    def read(self, outputs: Outputs, values: Mapping[str, Value], others: Mapping[str, Reading]) -> float | Field:
        """Read the output, or raise a `SimulatorError` whose text completes the sentence "The command ..."."""
        if self.formula:
            return self._from_formula(self.formula, {**values, **others})
        sources = [Written(outputs.folder / name) for name in LOGS]
        if self.file and "array" in self.entry and self.file.text.lower().endswith(".foam"):  # it only marks a case
            sources = [Written(outputs.folder / self.file.fill(values))]
        elif self.file:
            sources = outputs.find(self.file.fill_glob(values))
        source = sources[-1] if self.file else sources[0]
        try:
            if self._pattern:
                return self._from_matches(self._pattern, [source] if self.file else sources)
            return self._from_mesh(sources) if "array" in self.entry else self._from_table(source)
        except ValueError as error:
            place = source.path.relative_to(outputs.folder) if self.file else "what it printed"
            raise SimulatorError(f"gave no {self.name} in {place}: {str(error).rstrip('. ')}") from None

    def _count_last(self, available: int, what: str) -> int:
        """How many of the rows, times or matches `last` keeps."""
        last = self.entry.get("last", 1.0)
        if last <= 1 and not isinstance(last, int):
            return max(1, math.ceil(round(last * available, 9)))  # 0.1 * 30 is a little over 3
        if last > available:
            raise ValueError(f"it has {available} {what}, and last asks for {last:g}")
        return int(last)

    def _from_matches(self, pattern: re.Pattern[str], sources: Sequence[Written]) -> float:
        for source in sources:
            if found := [match[pattern.groups] or "" for match in matches(pattern, *source)]:
                texts = found[-self._count_last(len(found), "matches") :][self._taken]
                values = np.array([parse_number(text.strip(" ,;()[]")) for text in texts])
                return self._reduce(_checked(values).tolist())
        raise ValueError(f"nothing matches '{pattern.pattern}'")

    def _from_table(self, source: Written) -> float | Field:
        text = read_text(source.path)
        old_lines = text.count("\n") - read_text(*source).count("\n") if source.start else 0  # the run only appended
        table = SolverOutput(text, old_lines, self._block)
        if "column" not in self.entry and table.width > 1:
            raise ValueError(f"it has {table.width} columns. Set column to one of them")
        rows = self._rows_of(table)
        indices = [i for column in self._columns for i in table.columns(column)]
        if self._component == "mises" and len(indices) == 6 and len(self._columns) == 1 and table.has_brackets:
            indices = [indices[i] for i in FOAM_TO_VOIGT]
        if self._component in DERIVED and len(indices) == 1 < table.width and table.has_brackets:
            raise ValueError("one column is no vector or tensor. Set column to a list of its columns")
        component = self._component
        if isinstance(component, int) and component <= len(indices):  # the other components need not be numbers
            indices, component = [indices[component - 1]], None
        values = np.column_stack([_checked(np.array(table.read(i + 1, rows))) for i in indices])
        values = component_of(values, component, f"column {self.entry.get('column', 1)}")
        if not self.is_field:
            return self._reduce(values.tolist())
        points, names = self._points(table, rows), [axis for axis in self._axes if isinstance(axis, str)]
        return Field(values, points, names if len(names) == len(set(names)) == points.shape[1] else None)

    def _points(self, table: SolverOutput, rows: slice) -> np.ndarray:
        return np.transpose([table.read(i + 1, rows) for axis in self._axes for i in table.columns(axis)])

    def _rows_of(self, table: SolverOutput) -> slice:
        """The rows that `last` and `take` use. A table that is written again for each time counts in times."""
        rows, times = range(len(table.rows)), table.snapshots
        if table.has_total and (self.is_field or self._taken != _TAKES["last"][0]):
            rows = rows[:-1]
        if "last" in self.entry and times:
            rows = rows[-sum(times[-self._count_last(len(times), "times") :]) :]
        elif "last" in self.entry:
            rows = rows[-self._count_last(len(rows), "rows") :]
        elif times and self.entry.get("take") == "mean":
            raise ValueError(f"its table is written {len(times)} times. Set last = 1 for the latest, or 1.0 for all")
        elif times and self.is_field and len(np.unique(self._points(table, slice(None)), axis=0)) < len(rows):
            rows = rows[-times[-1] :]
        rows = rows if self.is_field else rows[self._taken]
        return slice(rows.start, rows.stop)

    def _from_mesh(self, sources: Sequence[Written]) -> float | Field:
        array = self.entry["array"]
        points, values = read_latest([source.path for source in sources], array, self._block)
        used = values if self._component in DERIVED else component_of(values, self._component, array)
        if not np.isfinite(used).all():
            raise ValueError(f"{array} holds NaN or infinity")
        _checked(used.ravel())
        values = component_of(values, self._component, array)
        return Field(values, points) if self.is_field else self._reduce(values[self._taken].tolist())

    def _from_formula(self, formula: Expression, known: Mapping[str, Value | Reading]) -> float | Field:
        used = {name: known[name] for name in sorted(formula.names) if name in known}
        failure = f"gave no {self.name} from {formula.text!r}"
        for name, value in used.items():
            if isinstance(value, SimulatorError):
                raise SimulatorError(f"{value}. So it gave no {self.name}, whose formula needs {name}")
        fields = {name: value for name, value in used.items() if isinstance(value, Field)}
        points = [field.coordinates for field in fields.values()]
        if not all(np.array_equal(points[0], other) for other in points):  # type: ignore[arg-type]
            raise SimulatorError(f"{failure}: the fields {' and '.join(fields)} are not at the same points")
        try:
            result = formula({**known, **{name: field.values for name, field in fields.items()}})
        except ValueError as error:
            raise SimulatorError(f"{failure}: {str(error).rstrip('.')}") from None
        if not np.isfinite(result).all():
            raise SimulatorError(f"{failure}: it is NaN or infinite for {used}")
        return Field(result, points[0], next(iter(fields.values())).axes) if fields else float(result)


def _checked(values: np.ndarray) -> np.ndarray:
    if (codes := values[is_fill_value(values)]).size:
        raise ValueError(f"{codes[0]:g} stands for a missing value, such as that of a probe outside the mesh")
    return values


def _listed(value: object) -> list:
    return list(value) if isinstance(value, list | tuple) else [value]


def _is_count(value: object) -> bool:
    return isinstance(value, int) and not isinstance(value, bool) and value >= 1


def _is_text(value: object) -> bool:
    return isinstance(value, str) and bool(value.strip())

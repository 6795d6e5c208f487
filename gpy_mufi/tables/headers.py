"""The names of the columns in a solver's file: a header line, a numbered legend, or names for groups of columns."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from gpy_mufi.checks import require_choice
from gpy_mufi.tables.delimited import SEPARATORS, SPACE, split_lines
from gpy_mufi.tables.layout import Row
from gpy_mufi.tables.names import fold, matching_columns
from gpy_mufi.tables.numerals import is_value
from gpy_mufi.tables.tecplot import declared_variables

_GROUP = re.compile(r"(?<![^\s,;])[(\[]([^()\[\]]*)[)\]]")  # "(Fx Fy Fz)" or "[mm]", but not the end of "Cd(f)"
_ITEM = re.compile(r"([^\s()]*)\(((?:[^()]|\([^()]*\))*)\)|[^\s()]+")  # a word, or "forces(pressure viscous)"
_COMMA_LIST = re.compile(r"(\w+)\s+\(([^(),]+(?:,[^(),]+)+)\)")  # as in CalculiX's "displacements (vx,vy,vz)"
# "1: name", "[1]=name", "(1) name" or "Column 1 - name"
_LEGEND = re.compile(
    r"(?<![^\s#%!/,;])(?:col(?:umn|\.)?\s*(?=\d))?(?:[\[(](\d+)[\])][:=]?|(\d+)\s*[:=]|(\d+)(?:[.)]|\s-)\s)", re.I
)
_GRACE_LEGEND = re.compile(r'@\s*s(\d+)\s+legend\s+"(.*)"')  # as GROMACS writes. The set s0 is the second column
_NO_NAME = re.compile("FOOT-|^ITEM: ATOMS")  # Abaqus' empty column of footnotes, and the start of a header of LAMMPS
_PROSE = {"is", "are", "was", "the", "of", "and", "for", "with", "from", "against", "versus", "vs", "includes"}


class Header(NamedTuple):
    """One way to read the names, from the line with this number. A vector's name has several column indices."""

    number: int
    names: list[str]
    columns: list[tuple[int, ...]]

    @classmethod
    def plain(cls, number: int, names: Sequence[str], start: int = 0) -> "Header":
        """One name for each column. Neighbours such as `total_x`, `total_y` and `total_z` are also a vector."""
        header = cls(number, list(names), [(i,) for i in range(start, start + len(names))])
        for i, name in enumerate(names):
            stem = name.removesuffix("_x")
            if stem not in names and list(names[i + 1 : i + 3]) == [f"{stem}_y", f"{stem}_z"]:
                header.names.append(stem)
                header.columns.append(tuple(range(start + i, start + i + 3)))
        return header

    def find(self, name: str) -> list[tuple[int, ...]]:
        return list(dict.fromkeys(self.columns[i] for i in matching_columns(name, self.names)))


def named_columns(name: str, headers: Sequence[Header]) -> tuple[int, ...]:
    """The indices of the column or the vector with this name. All the headers that have it must agree."""
    named = [header for header in headers if header.find(name)]
    if not named:
        if headers:
            require_choice("column", name, list(filter(None, headers[-1].names)))
        raise ValueError(f"no line names its columns one by one. Give the number of {name!r}")
    nearest = named[-1]
    found = nearest.find(name)
    if len(found) > 1:
        others = [n for n, c in zip(nearest.names, nearest.columns, strict=True) if c in found and len(n) > len(name)]
        hint = f", or a name such as {others[0]!r}" if others else ""
        raise ValueError(f"{len(found)} columns are called {name!r}. Give the number of one{hint}")
    for header in named:
        if header.number != nearest.number and found[0] not in header.find(name):
            raise ValueError(
                f"lines {header.number} and {nearest.number} could each be the header. Give the number of {name!r}"
            )
    return found[0]


def possible_headers(name: str, lines: Sequence[str], first: Row, row_text: str) -> list[Header]:
    """The ways in which the lines above a table name its columns. The most likely comes last.

    Args:
        name: The name that is looked for.
        lines: The file's lines down to the first row. Those that are not in the table's heading are blank.
        first: The first row.
        row_text: Its line.
    """
    # A remark may have as many words as there are columns, but it is hardly a legend, or has as many commas or tabs.
    own = [separator for separator in "\t;,|" if separator in row_text]
    lines = [_NO_NAME.sub("", line) for line in lines]
    certain = [*_legends(lines, first), *_split_headers(lines, own, first)]
    if any(header.find(name) for header in certain):
        return _without_prose(certain)
    others = [*_grouped_headers(lines, first, row_text), *_split_headers(lines, SEPARATORS, first)]
    return _without_prose([*sorted(others, key=lambda header: header.number), *certain])


def _without_prose(headers: list[Header]) -> list[Header]:
    return [header for header in headers if _PROSE.isdisjoint(header.names)] or headers


def _split_headers(lines: Sequence[str], separators: Sequence[str], first: Row) -> list[Header]:
    """The ways to split a line into a name for each cell of `first`."""
    splittings = [(separator, lines) for separator in separators]
    if SPACE in separators:  # a group in brackets holds the names of a vector's components, or else a unit
        splittings.append((SPACE, [_GROUP.sub(r" \1 ", line).replace(",", " ") for line in lines]))
        splittings.append((SPACE, [_GROUP.sub(" ", line) for line in lines]))
    headers = []
    for separator, texts in reversed(splittings):
        for row in split_lines(texts, separator):
            names = [str(cell) for cell in row.cells if cell or separator not in "\t|"]
            if first.width <= len(names) <= len(first.cells) and all(n.count("(") == n.count(")") for n in names):
                headers.append(Header.plain(row.number, names))
    return sorted(headers, key=lambda header: header.number)


def _legends(lines: Sequence[str], first: Row) -> Iterator[Header]:
    """Tecplot's VARIABLES, and names that come with their columns' numbers, on one line or on one each."""
    if (variables := declared_variables(lines)) and len(variables.cells) == first.width:
        yield Header.plain(variables.number, list(map(str, variables.cells)))
    entries: list[tuple[int, str]] = []
    for number, line in enumerate(lines, 1):
        marks = list(_LEGEND.finditer(line))
        if grace := _GRACE_LEGEND.match(line):
            entries = [*(entries if int(grace[1]) else [(1, "")]), (int(grace[1]) + 2, grace[2])]
        for mark, end in zip(marks, [*(mark.start() for mark in marks[1:]), len(line)], strict=False):
            index = int(mark[mark.lastindex or 0])
            entries = entries if entries and index == entries[-1][0] + 1 else []
            entries.append((index, line[mark.end() : end].strip(" \t,;")))
        if (marks or grace) and len(entries) == first.width and entries[0][0] <= 1:
            yield Header.plain(number, [name for _, name in entries])


def _grouped_headers(lines: Sequence[str], first: Row, row_text: str) -> Iterator[Header]:
    """Headers with one name for a vector in brackets, as OpenFOAM's, and titles that list the last columns."""
    items = [match[0] for match in _ITEM.finditer(row_text)]
    sizes = [len(re.findall(r"[^\s()]+", item)) if item.startswith("(") else 1 for item in items]
    for number, line in enumerate(lines, 1):
        if listing := _COMMA_LIST.search(line):
            names = [name.strip() for name in listing[2].split(",")]
            start = first.width - len(names)
            if start in (0, 1) and not any(map(is_value, names)):  # the first column may be a node's number
                header = Header.plain(number, names, start)
                places = sum(name.startswith(("elem", "integ")) for name in names)
                vector = tuple(range(start + places, first.width))
                yield Header(number, [*header.names, listing[1]], [*header.columns, vector])
        labels = list(_ITEM.finditer(line.lstrip("#%! \t")))
        if len(labels) == len(items) < sum(sizes) == first.width:
            pairs = []
            for i, label in enumerate(labels):
                pairs += _group_names(label, tuple(range(sum(sizes[:i]), sum(sizes[: i + 1]))), items[i])
            yield Header(number, [name for name, _ in pairs], [columns for _, columns in pairs])


def _group_names(label: re.Match[str], columns: tuple[int, ...], item: str) -> list[tuple[str, tuple[int, ...]]]:
    """The names that one word of a header gives: `forces(pressure viscous)` gives `forces_pressure_x`, among others."""
    parts = (label[2] or "").split()
    if len(columns) > 1 and len(parts) == (item.count("(") - 1 or len(columns)):
        size = len(columns) // len(parts)
        prefixes = ("", f"{label[1]}_", f"{label[1]}.") if label[1] else ("",)
        named = [(prefix + part, columns[i * size :][:size]) for i, part in enumerate(parts) for prefix in prefixes]
    else:
        named = [(label[0], columns)]
    vectors = [(name, group) for name, group in named if len(group) in (2, 3) and fold(name)]
    return named + [(f"{name}_{axis}", (i,)) for name, group in vectors for axis, i in zip("xyz", group, strict=False)]

"""Finding the column that a caller means by a name or a number."""

import difflib
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

from gpy_mufi.tables.numerals import Cell, is_number, shorten

Name = str | int  # an int is a column's number, from 1

MAX_NAME_PARTS = 8  # words, or pieces between commas: names are not longer, and each further part costs a search
MAX_LABEL = 200  # characters; longer text is prose, on which the search for a unit is slow
MAX_LISTED = 40  # choices in a message, to fit a screen

_WITH_UNIT = re.compile(r"(.*\S)(?:\s*\[([^\[\]]*)\]|\s+\(([^()]*)\))", re.DOTALL)
_MARKUP = re.compile(r"</?(?:su[bp]|[bi]|greek|math|userdef|verbatim)>|\\(?:mathrm|text|rm)\b|[${}\\`]|\*\*", re.I)


@dataclass(frozen=True)
class Request:
    """The columns that are asked for, in one group for each role. They help to find the header."""

    groups: Sequence[Sequence[Name]]

    @cached_property
    def names(self) -> list[Name]:
        return list(dict.fromkeys(name for group in self.groups for name in group))

    @cached_property
    def words(self) -> list[str]:
        """The names that are not numbers, and consecutive ones joined, since a flag splits a name at its commas."""
        joined = [
            ",".join(map(str, group[start:end]))
            for group in self.groups
            for start in range(len(group))
            for end in range(start + 2, min(start + MAX_NAME_PARTS, len(group)) + 1)
            if not is_position(group[start])
        ]
        return [str(name) for name in self.names if not is_position(name)] + joined

    @property
    def by_number(self) -> bool:
        return all(map(is_position, self.names))

    def count_in(self, labels: Sequence[Cell]) -> int:
        """Count the names among the labels. Names made of digits count only beside others, as data has digits too."""
        commas = {label.count(",") for label in labels if isinstance(label, str)}
        named = [word for word in self.words if word in self.names or word.count(",") in commas]
        found = sum(bool(matching_columns(word, labels)) for word in named)
        if not found:
            return 0
        digits = [name for name in self.names if isinstance(name, str) and is_position(name)]
        return found + sum(bool(matching_columns(name, labels)) for name in digits)

    def is_met_by(self, labels: Sequence[Cell]) -> bool:
        """Whether all the names are among the labels."""
        names = (name for group in self.groups for name in join_names(group, labels))
        return all(is_position(name) or matching_columns(str(name), labels) for name in names)


def is_position(name: Name) -> bool:
    """Whether the name can be a column's number."""
    return isinstance(name, int) or name.strip().isdecimal()


def cell_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def list_choices(choices: Sequence[str]) -> str:
    return ", ".join(map(shorten, choices[:MAX_LISTED])) + (", ..." if len(choices) > MAX_LISTED else "")


def split_unit(label: Cell) -> tuple[str, str]:
    """Split "h [mm]" or "h (mm)" into name and unit. "log(h)" has no unit."""
    text = cell_text(label)
    match = _WITH_UNIT.fullmatch(text) if len(text) < MAX_LABEL else None
    return (match[1], (match[2] or match[3] or "").strip()) if match else (text, "")


def fold(name: str) -> str:
    """Normalise a name, so that letter case and extra spaces do not matter."""
    # The leading marks are those of a commented header, and the apostrophe that `write_table` puts before formulas.
    words = unicodedata.normalize("NFKC", name).casefold().lstrip("#%!'").replace("_", " ").split()
    return " ".join(words).replace(" ,", ",").replace(", ", ",")


def _without_markup(name: str) -> str:
    return re.sub(r"[\s_^]", "", _MARKUP.sub("", name))


def _defined_name(label: str) -> str:
    """Return the "h" of "h=1/N". A setting such as "h=0.1" defines no name."""
    name, _, formula = label.partition("=")
    return name if formula and not is_number(formula.strip()) else ""


def matching_columns(name: str, labels: Sequence[Cell]) -> list[int]:
    """Find the columns that have this name. Exact spellings come first, so that `t` and `T` can be two columns."""
    whole = [cell_text(label) for label in labels]
    bare = [split_unit(label)[0] for label in whole]
    if found := _first_match(name, (str.strip, fold), (whole, bare)):
        return found
    text = "".join(whole)
    if "=" not in text and not _MARKUP.search(text):
        return []  # as for nearly every row that is tried as the header
    defined = [_defined_name(label) for label in whole]
    marked = [[label if _MARKUP.search(label) else "" for label in kind] for kind in (whole, bare, defined)]
    found = _first_match(name, (str.strip, fold), [defined])
    return found or _first_match(name, (_without_markup, lambda text: fold(_without_markup(text))), marked)


def _first_match(name: str, spellings: Sequence[Callable[[str], str]], kinds: Sequence[Sequence[str]]) -> list[int]:
    for spell in spellings:
        wanted = spell(name)
        for labels in kinds:
            found = [i for i, label in enumerate(labels) if label and spell(label) == wanted]
            if wanted and found:
                return found
    return []


def join_names(names: Sequence[Name], labels: Sequence[Cell]) -> list[Name]:
    """Join "heat" and "top" if "heat,top" is a column, unless each of them is a column too."""
    joined: list[Name] = []
    start = 0
    while start < len(names):
        pieces = (names[start : start + count] for count in range(min(MAX_NAME_PARTS, len(names) - start), 1, -1))
        parts = next((parts for parts in pieces if _are_one_name(parts, labels)), names[start : start + 1])
        joined.append(parts[0] if len(parts) == 1 else ",".join(map(str, parts)))
        start += len(parts)
    return joined


def _are_one_name(parts: Sequence[Name], labels: Sequence[Cell]) -> bool:
    texts = [part for part in parts if isinstance(part, str)]
    if len(texts) < len(parts) or not matching_columns(",".join(texts), labels):
        return False
    return not all(matching_columns(text, labels) for text in texts)


def find_column(name: Name, labels: Sequence[Cell], *, numbered: bool) -> int:
    """Return a column's index. `numbered` says whether a number may give its position."""
    found = [] if numbered and isinstance(name, int) else matching_columns(str(name), labels)
    if len(found) == 1:
        return found[0]
    if found:
        places = " and ".join(str(i + 1) for i in found)
        raise ValueError(f"duplicate name {name!r}, in columns {places}. Rename one of them, or pick it by number.")
    texts = [cell_text(label) for label in labels if label != ""]
    if numbered and is_position(name):
        if 1 <= int(name) <= len(labels):
            return int(name) - 1
        hint = f"Columns count from 1 to {len(labels)}. "
    else:
        folded = {fold(text): text for text in texts}
        nearest = difflib.get_close_matches(fold(str(name)), folded, n=1)
        nearest = nearest or [key for key in folded if re.split(r"[\s=(]", key)[0] == fold(str(name))]
        hint = f"Did you mean {shorten(folded[nearest[0]])}? " if nearest else ""
    raise ValueError(f"there is no column {name!r}. {hint}Choose from {list_choices(texts)}.")

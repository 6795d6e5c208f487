"""Placeholders such as `{x}` in arguments and input files: filling them in, and finding mistyped ones."""

import glob
import math
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from difflib import SequenceMatcher
from typing import NamedTuple

from gpy_mufi.checks import require_choice
from gpy_mufi.simulators.results import SimulatorError
from gpy_mufi.spaces.expressions import Expression

Value = float | int | str

# What counts as a placeholder in each kind of text.
_BRACES = r"\{(?P<name>[^{}:\n]+)(?::(?P<format>[^{}\n]*))?\}"
IN_TEMPLATE = re.compile(_BRACES)
IN_CASE = re.compile(rf"(?<!\$){_BRACES}")  # a case holds scripts and dictionaries, whose own variables are ${name}
IN_ARGUMENT = re.compile(rf"\{{(?P<literal>\{{[^{{}}\n]*\}})\}}|{_BRACES}")  # {{x}} gives a literal {x}
LITERAL = re.compile(rf"(?!){_BRACES}")  # never matches, for a path that happens to contain braces

_NAME = re.compile(r"[^\W\d][\w.]*")
_MIN_SIZE = 1e-300  # below this, 1 / size is about to overflow

_TYPO_SIMILARITY = 0.85  # one wrong letter in seven; any lower, and a script's own short names begin to match
_TYPO_SIMILARITY_IF_UNUSED = 0.7  # two of four letters swapped: enough if the right spelling appears nowhere
_MAX_TYPO_LENGTH = 80  # characters in braces; more is a block of code
# Braces that follow these belong to the file's own language: ${x}, int n{x + 1}, 10^{x}, #eval {1/x}, if (a) {x}.
_CODE_PREFIX = re.compile(r"(?:[$^\w]|#\w+\s*|\)\s*)\Z")


class Text(NamedTuple):
    """An argument, or a file's contents, that may contain placeholders.

    Braces around anything but a known name are left as they are, because solvers' input files are full of braces.

    Attributes:
        text: The text itself.
        location: Where it comes from, for messages.
        syntax: The pattern of a placeholder in this kind of text.
    """

    text: str
    location: str
    syntax: re.Pattern[str] = IN_ARGUMENT

    def braces(self) -> list[re.Match[str]]:
        """Find everything that has the form of a placeholder, whether or not its name is known."""
        return [match for match in self.syntax.finditer(self.text) if match["name"]]

    def fill(self, values: Mapping[str, Value], quote: Callable[[str], str] = str) -> str:
        """Return the text with `{name}` and `{name:format}` replaced by the values, which go through `quote`."""

        def replace(match: re.Match[str]) -> str:
            if match["name"] is None:
                return match["literal"]
            return quote(self._format(match, [values[match["name"]]])) if match["name"] in values else match[0]

        return self.syntax.sub(replace, self.text)

    def fill_glob(self, values: Mapping[str, Value]) -> str:
        """Fill in a glob pattern. A label such as `[0/90]s` or `M*` matches only itself."""
        return self.fill(values, glob.escape)

    def _format(self, match: re.Match[str], candidates: Iterable[Value]) -> str:
        """Format the first of the candidates whose type suits the placeholder's format."""
        for value in candidates:
            if isinstance(value, bool) and not match["format"]:
                return str(value).lower()
            with suppress(ValueError):
                return format(value, match["format"] or "")
        raise ValueError(f"The placeholder {match[0]} in {self.location} has no valid format, such as .6f or .3e.")

    def check(self, known: Collection[str], example: Mapping[str, Value]) -> None:
        """Refuse a format that cannot work. In an argument without spaces, also refuse an unknown name."""
        for match in self.braces():
            name = match["name"]
            if name in known:
                self._format(match, [example[name]] if name in example else [1.0, 1, "text"])
            elif self.syntax == IN_ARGUMENT and _NAME.fullmatch(name) and " " not in self.text:
                require_choice("placeholder", name, known)


class Placeholders:
    """A command's placeholders: each input and fidelity, `name.cells` for each of those, `id`, and the derived names.

    The methods' argument `names` holds the names of the inputs and fidelities.
    """

    def __init__(self, derived: Mapping[str, str | float]) -> None:
        self.derived: dict[str, Expression] = {}
        for name, text in derived.items():
            if not name.isidentifier() or name in ("id", "pi"):
                raise ValueError(f"derived: {name!r} cannot be a name. Use letters, digits and _, but not id or pi.")
            try:
                self.derived[name] = Expression(str(text) if isinstance(text, int | float) else text)
            except ValueError as error:
                raise ValueError(f"derived {name}: {error}") from None

    def known(self, names: Collection[str]) -> list[str]:
        """List all valid placeholders."""
        return [*names, *(f"{name}.cells" for name in names), "id", *self.derived]

    def check(self, names: Collection[str]) -> None:
        """Refuse a derived name that is already taken, or whose formula uses a name that is not defined before it."""
        defined = [name for name in self.known(names) if name not in self.derived]
        for name, expression in self.derived.items():
            if name in names:
                raise ValueError(f"derived {name} is also an input or a fidelity. Rename it.")
            if later := sorted(expression.names.intersection(self.derived).difference(defined, names)):
                raise ValueError(f"derived {name} uses {later[0]}, which must be defined above it.")
            try:
                expression.check([*names, *defined])
            except ValueError as error:
                raise ValueError(f"derived {name}: {error}") from None
            defined.append(name)

    def values(self, point: Mapping[str, Value], run_id: int) -> dict[str, Value]:
        """Compute the value of every placeholder for one run."""
        self.check(point)
        sizes = {name: value for name, value in point.items() if not isinstance(value, str) and value > _MIN_SIZE}
        values = {"id": run_id, **{f"{name}.cells": round(1 / size) for name, size in sizes.items()}, **point}
        for name, expression in self.derived.items():
            values[name] = value = expression(values)
            if not math.isfinite(value):
                raise SimulatorError(f"derived {name} = {expression.text} is {value} at {dict(point)}.")
        return values

    def used(self, texts: Iterable[Text], names: Collection[str]) -> set[str]:
        """Find the placeholders that the texts use, directly or through derived names."""
        used = {match["name"] for text in texts for match in text.braces()}.intersection(self.known(names))
        for name in reversed(self.derived):
            if name in used:
                used |= self.derived[name].names
        return used

    def dependencies(self, texts: Iterable[Text], names: Collection[str]) -> set[str]:
        """Find which of the inputs, the fidelities and `id` the texts depend on."""
        used = self.used(texts, names)
        return {name for name in (*names, "id") if _is_used(name, used)}

    def unused(self, texts: Iterable[Text], names: Collection[str]) -> list[str]:
        """List the inputs, fidelities and derived names that the texts do not depend on."""
        used = self.used(texts, names)
        return [name for name in (*names, *self.derived) if not _is_used(name, used)]

    def find_typos(self, texts: Sequence[Text], names: Collection[str]) -> list[str]:
        """Return a message for each pair of braces that probably does not do what was meant."""
        known = self.known(names)
        used = self.used(texts, names)
        messages = []
        for text in texts:
            for match in text.braces():
                before = text.text[max(0, match.start() - _MAX_TYPO_LENGTH) : match.start()]
                subject = f"{match[0]} in {text.location}"
                if match["name"] in known:
                    if before.endswith("$"):
                        messages.append(f"${subject} is filled in. For the file's own variable, rename it.")
                elif advice := _typo_advice(match["name"], before, known, used):
                    messages.append(f"{subject} is not a placeholder, and stays as it is. {advice}")
        return list(dict.fromkeys(messages))


def _is_used(name: str, used: Collection[str]) -> bool:
    return name in used or f"{name}.cells" in used


def _typo_advice(inside: str, before: str, known: Collection[str], used: Collection[str]) -> str | None:
    """Suggest a correction for braces around unknown text, or return None if they are probably the file's own syntax.

    Args:
        inside: The text in the braces.
        before: The text that precedes them.
        known: All valid placeholders.
        used: The placeholders that appear somewhere with the right spelling.
    """
    if len(inside) > _MAX_TYPO_LENGTH or before.endswith("$"):
        return None
    word = inside.strip()
    # Source code has such braces too. They count only if the name is used nowhere, or can only be a placeholder.
    looks_like_code = word != inside or len(word) == 1 or _CODE_PREFIX.search(before)
    if _NAME.fullmatch(word):
        similarity, nearest = max(
            (SequenceMatcher(None, word.casefold(), name.casefold()).ratio(), name) for name in known
        )
        if not _is_used(nearest.removesuffix(".cells"), used):
            is_typo = similarity >= _TYPO_SIMILARITY_IF_UNUSED
        elif nearest.endswith(".cells"):
            is_typo = similarity >= _TYPO_SIMILARITY and "." in word
        else:
            is_typo = similarity >= _TYPO_SIMILARITY and not looks_like_code
        return f"Did you mean {{{nearest}}}?" if is_typo and nearest != "id" else None
    try:
        names = Expression(word).names
    except ValueError:
        return None
    if names and names <= set(known) and not (looks_like_code and names <= set(used)):
        return f'Arithmetic goes under derived, such as value = "{word}", for use as {{value}}.'
    return None

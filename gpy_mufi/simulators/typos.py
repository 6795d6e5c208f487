"""Placeholders that look mistyped. They would stay in the solver's input as they are."""

import re
from collections.abc import Collection, Iterable
from difflib import SequenceMatcher

from gpy_mufi.simulators.placeholders import Text
from gpy_mufi.spaces.expressions import Expression

_LIKENESS = 0.85  # one slip in seven letters; any less, and a script's own short names begin to match
_LIKENESS_IF_MISSED = 0.7  # two letters of four swapped: enough where the right spelling is nowhere to be found
_LONGEST = 80  # characters in braces; more is a block of code
# Braces that follow these belong to the file's own language: ${x}, int n{x + 1}, 10^{x}, #eval {1/x}, if (a) {x}.
_OWN_SYNTAX = re.compile(r"(?:[$^\w]|#\w+\s*|\)\s*)\Z")


def mistyped(texts: Iterable[Text], known: Collection[str], used: Collection[str]) -> list[str]:
    """A sentence for each pair of braces that was probably meant as a placeholder."""
    sentences = []
    for text in texts:
        for match in text.braces():
            before = text.text[max(0, match.start() - _LONGEST) : match.start()]
            if match["name"] in known and before.endswith("$"):
                sentences.append(f"${match[0]} in {text.place} is filled in. For the file's own variable, rename it.")
            elif match["name"] not in known and (advice := _advice(match["name"], before, known, used)):
                sentences.append(f"{match[0]} in {text.place} is no placeholder, and stays as it is. {advice}")
    return list(dict.fromkeys(sentences))


def _advice(inside: str, before: str, known: Collection[str], used: Collection[str]) -> str | None:
    word = inside.strip()
    if len(inside) > _LONGEST or before.endswith("$"):
        return None
    # Code has such braces too, so these count only if the name is missed, or can be nothing but ours.
    like_code = word != inside or len(word) == 1 or _OWN_SYNTAX.search(before)
    if re.fullmatch(r"[^\W\d][\w.]*", word):
        likeness, nearest = max((SequenceMatcher(None, word.casefold(), k.casefold()).ratio(), k) for k in known)
        stem = nearest.removesuffix(".cells")
        if nearest == "id":
            return None
        if stem not in used and f"{stem}.cells" not in used:
            doubtful = likeness >= _LIKENESS_IF_MISSED
        else:
            doubtful = likeness >= _LIKENESS and (not like_code if nearest == stem else "." in word)
        return f"Did you mean {{{nearest}}}?" if doubtful else None
    try:
        names = Expression(word).names
    except ValueError:
        return None
    if names and names <= set(known) and not (like_code and names <= set(used)):
        return f'Arithmetic goes under derived, such as value = "{word}", for use as {{value}}.'
    return None

"""OpenFOAM's lists, whose length stands before them: `3(1 2 3)`, or the same on several lines."""

import re

_FIELD = re.compile(r"^\s*internalField\s+(?:uniform\s+([^;]*);|nonuniform\s+(?:List<\w+>)?)", re.MULTILINE)
_BARE_LIST = re.compile(r"^(?=\d+[ \t]*\n\([ \t]*$)", re.MULTILINE)
_LIST = re.compile(r"\s*(\d+)\s*\(((?:[^()]++|\([^()]*\))*+)\)")
_ITEM = re.compile(r"\([^()]*\)|[^\s()]+")


def list_lines(text: str) -> list[str] | None:
    """A line for each value in a field's cells, or in a file of one list. None if the text is neither."""
    field = _FIELD.search(text) if "internalField" in text else None
    starts = [field] if field else list(_BARE_LIST.finditer(text))
    if not starts:
        return None
    if re.search(r"\bformat\s+binary\b", text):
        raise ValueError("it is a binary file of OpenFOAM. Set array in place of column")
    if len(starts) > 1:
        raise ValueError(f"it holds {len(starts)} of OpenFOAM's lists. Read the case with array, or use a pattern")
    if field and field[1]:
        if "nonuniform" in text and not field[1].strip("0.() \t"):
            raise ValueError(
                "it is 0 in all cells, and has its values on the boundary. Set array, and block to a patch"
            )
        return [""] * text.count("\n", 0, field.end()) + [field[1]]
    found = _LIST.match(text, starts[0].end())
    items = _ITEM.findall(found[2]) if found else []
    if not found or len(items) != int(found[1]):
        raise ValueError("its list is cut short, or does not have the length that it states")
    return [""] * (text.count("\n", 0, found.start(2)) + 1) + items

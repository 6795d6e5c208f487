"""CSV, TSV and whitespace-separated text."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import islice

from gpy_mufi.tables.layout import HEAD_ROWS, Grid, Row, find_header, is_indexed, matching_columns, named_width

SPACE, SPACES = " ", "  "  # any white space; or only runs of it, for aligned names that hold single spaces
SEPARATORS = ("\t", ";", ",", "|", SPACE, SPACES)  # on a tie, the one least likely to be there by chance
MAX_CELL_LINES = 50

_COMMENT = re.compile(r"\s*(?:#(?!N/?A\b|NV\b|[A-Z/0]+[!?])|%|!|//)+")  # but #N/A and #DIV/0! are cells
_RULE = re.compile(r"(?=.*(?:---|===|___))[-=_+|:\s]*|```\w*")
_WORD = re.compile(r'"([^"]*)"|((?:\w\S*\s+)?(?:\[[^\[\]]*\]|\([^()]*\))(?!\S)|\S+)')  # "h [mm]" is one


def read_delimited(lines: Sequence[str], names: Sequence[str]) -> Grid:
    """Split the lines in the way that best yields a header with these names."""
    heads = {separator: list(islice(_split_lines(lines, separator), HEAD_ROWS)) for separator in SEPARATORS}
    found = {sep: best for sep, head in heads.items() if (best := find_header(head, names, aligned=False))}
    found = {sep: (score, row) for sep, (score, row) in found.items() if score.names_found or score.fits_numbers}
    if not found:
        raise ValueError(f"no header with {', '.join(map(repr, names))} stands above rows of numbers. Add one.")
    separator = max(found, key=lambda sep: found[sep][0])
    if separator == "\t" and SPACES in found and _tabs_only_align(found[separator][1], heads[separator]):
        separator = SPACES
    header = found[separator][1]
    below = [row for row in heads[separator] if row.number > header.number]
    runs = [row for row in below if not row.comment and row.has_numbers]
    # Words split like columns, so "y against h" can pass for a header, and the real header for its units.
    words_follow = separator == SPACE and below and not below[0].comment and not below[0].has_numbers
    if words_follow and any(matching_columns(name, below[0].cells) for name in names):
        header = below[0]
    rows = (row for row in _split_lines(lines, separator) if row.number > header.number)
    if is_indexed(header, runs):
        header = header._replace(cells=["", *header.cells])
        rows = (row._replace(cells=["", *row.cells]) if row.number < runs[0].number else row for row in rows)
    # Semicolons come from places where 1.234 may be a thousand and more.
    return Grid(header, refuse_ragged(header, rows), decimal=None if separator == ";" else ".")


def _tabs_only_align(header: Row, head: Sequence[Row]) -> bool:
    """Whether runs of tabs line the columns up for the eye, so that counting tabs would shift cells."""
    runs = (row for row in head if row.number > header.number and not row.comment and row.has_numbers)
    named = sum(map(bool, header.cells))
    return "" in header.cells[1 : named_width(header)] and all(sum(map(bool, run.cells)) == named for run in runs)


def refuse_ragged(header: Row, rows: Iterator[Row]) -> Iterator[Row]:
    """Pass on the rows whose cells are sure to lie under their names."""
    least, most = named_width(header), len(header.cells)
    for row in rows:
        if not row.comment and (len(row.cells) < least or any(row.cells[most:])):
            raise ValueError(
                f"row {row.number}: the header in row {header.number} has {least} cells, this row {len(row.cells)}. "
                "Give each column a name and a cell (NaN if there is no value), quote cells that hold the separator, "
                "and start notes with #."
            )
        yield row


def _split_lines(lines: Sequence[str], separator: str) -> Iterator[Row]:
    end = 0
    while end < len(lines):
        start, line = end, lines[end]
        end += 1
        if comment := _COMMENT.match(line):
            line = line[comment.end() :]
        if _RULE.fullmatch(line):
            continue
        if separator == SPACE:
            cells = _split_words(line)
        elif separator == SPACES:
            cells = re.split(r"\s{2,}|\t", line.strip())
        elif '"' in line:
            cells, length = _split_quoted([line] if comment else lines[start : start + MAX_CELL_LINES], separator)
            end = start + length
        else:
            cells = line.split(separator)
        cells = [cell.strip() for cell in cells]
        if any(cells):
            yield Row(start + 1, cells, comment is not None)


def _split_words(line: str) -> list[str]:
    """Split at white space, except within quotes and before a unit, and drop a comment at the end."""
    if not any(mark in line for mark in '"[(#'):
        return line.split()
    words = []
    for quoted, word in _WORD.findall(line):
        if word == "#":
            break
        words.append(quoted or word)
    return words


def _split_quoted(lines: Sequence[str], separator: str) -> tuple[list[str], int]:
    """The cells of the record that starts these lines, and the number of lines that it takes."""
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    try:
        cells = next(reader)
    except csv.Error:
        return lines[0].split(separator), 1
    taken = lines[: reader.line_num]
    # A quote that never closes, or a pair of ditto marks, would swallow whole runs; such quotes are plain text.
    unclosed = "".join(taken).count('"') % 2
    whole_rows = sum(line.count(separator) >= len(cells) - 1 for line in taken)
    if len(taken) > 1 and (unclosed or whole_rows > 1):
        return lines[0].split(separator), 1
    return cells, len(taken)

"""Text tables: splitting lines into cells, recognising comments, and choosing the separator and the header.

Tables of runs and the result files of solvers (`solver_output.py`) are both split here.
"""

import csv
import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate, islice, pairwise, product

from gpy_mufi.tables import layout
from gpy_mufi.tables.layout import (
    HEAD_ROWS,
    RawTable,
    Row,
    find_header,
    header_for_numbers,
    numbered_header,
    refuse_ragged,
)
from gpy_mufi.tables.names import MAX_NAME_PARTS, Request, is_position, matching_columns
from gpy_mufi.tables.numerals import is_number, is_value

Heads = Mapping[str, Sequence[Row]]  # a file's first rows, split at each separator
Span = tuple[int, int]  # the start and end of a name among the header's words

SPACE, SPACES = " ", "  "  # any white space; or only two or more spaces, for aligned names that contain single ones
SEPARATORS = ("\t", ";", ",", "|", SPACE, SPACES)  # on a tie, the one least likely to be there by chance comes first
_MAX_CELL_LINES = 50  # in a quoted cell; a quote that is still open after more is taken for plain text
_MAX_LINES_TO_RUNS = 2  # from the header to the first run: a row of units or one comment may stand between
_MAX_PLACEMENTS = 1000  # of the names among a header's words; with more, the header is certain to be ambiguous

_COMMENT = re.compile(r"\s*(?:#(?!N/?A\b|NV\b|[A-Z/0]+[!?])|%|!|//)+")  # but #N/A and #DIV/0! are cells
_RULE = re.compile(r"(?=.*(?:---|===|___))[-=_+|:\s]*|```\w*")
_WORD = re.compile(r'"([^"]*)"|((?:\w\S*\s+)?(?:\[[^\[\]]*\]|\([^()]*\))(?!\S)|\S+)')  # "h [mm]" is one
_PLAIN_WORD = re.compile(r'"[^"]*"|[^\s,;|()\[\]{}]+')
_CLAUSE = re.compile(r'([^,;|"#]*)[,;|](?!\d)')  # up to the first punctuation, unless that is quoted or in a comment
BRACKETS = str.maketrans("()[]{}", "      ")


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def is_ruled(line: str) -> bool:
    return _RULE.fullmatch(line) is not None


def first_word(line: str) -> str:
    word = _PLAIN_WORD.search(line)
    return word[0].strip('"') if word else ""


def words_of(line: str) -> list[str]:
    """Split a line at every separator and bracket, for a first look at it."""
    return _PLAIN_WORD.findall(line)


def is_sentence(line: str) -> bool:
    """Whether a line is a message such as "10 iterations, converged", although it may start with a number."""
    clause = _CLAUSE.match(line)
    return clause is not None and "\t" not in line and not all(map(is_value, clause[1].translate(BRACKETS).split()[:2]))


def starts_with_number(line: str) -> bool:
    """Whether the line starts like a row, whatever its separator."""
    return is_number(first_word(line)) and not is_sentence(line)


def split_lines(lines: Sequence[str], separator: str) -> Iterator[Row]:
    """Split each line into cells. Blank and ruled lines are skipped, and so is a comment at the end of a line."""
    end = 0
    while end < len(lines):
        start, line = end, lines[end]
        end += 1
        if comment := _COMMENT.match(line):
            line = line[comment.end() :]
        if is_ruled(line):
            continue
        if separator == SPACE:
            cells = _split_words(line)
        elif separator == SPACES:
            cells = re.split(r"\s{2,}|\t", line.strip())
        elif '"' in line:
            cells, length = _split_quoted([line] if comment else lines[start : start + _MAX_CELL_LINES], separator)
            end = start + length
        else:
            cells = line.split(separator)
        cells = [cell.strip() for cell in cells]
        before, mark, _ = line.partition(" # ")
        if mark and not separator.isspace() and before.count('"') % 2 == 0:
            cells = _without_end_comment(cells)
        if any(cells):
            yield Row(start + 1, cells, comment is not None)


def _without_end_comment(cells: list[str]) -> list[str]:
    """Between commas and the like, " # " starts a comment only after a row's last number. In a label it is text."""
    for i, cell in enumerate(cells):
        before, mark, _ = cell.partition(" # ")
        if mark and all(map(is_value, before.strip("()[] ").split())) and not any(map(is_number, cells[i + 1 :])):
            return [*cells[:i], before.rstrip()]
    return cells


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
    """Split the record that starts these lines. Return its cells, and the number of lines that it takes."""
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    try:
        cells = next(reader)
    except csv.Error:
        return lines[0].split(separator), 1
    taken = lines[: reader.line_num]
    # A quote that never closes, or a pair of ditto marks, would join whole runs into one cell. It is plain text.
    unclosed = "".join(taken).count('"') % 2
    whole_rows = sum(line.count(separator) >= len(cells) - 1 for line in taken)
    if len(taken) > 1 and (unclosed or whole_rows > 1):
        return lines[0].split(separator), 1
    return cells, len(taken)


def best_separator(heads: Heads) -> str:
    """Choose the separator that gives the most numbers, and then the fewest other cells. On a tie, take the first."""

    def score(separator: str) -> tuple[int, int]:
        cells = [cell for row in heads[separator] if row.is_data for cell in row.cells if cell]
        return sum(map(is_number, cells)), -len(cells)

    return max(heads, key=score)


def default_decimal_mark(separator: str) -> str | None:
    """Semicolons are used in countries where 1.234 may mean 1234, so with them no mark is assumed."""
    return None if separator == ";" else "."


def read_delimited(lines: Sequence[str], request: Request) -> RawTable:
    """Read a text table with the separator and the header that best give the requested columns."""
    heads = {separator: list(islice(split_lines(lines, separator), HEAD_ROWS)) for separator in SEPARATORS}
    separator, header, notes = _layout_by_number(heads, request) if request.by_number else _layout(heads, request)
    head, rows = heads[separator], split_lines(lines, separator)
    if header is None:
        widths = [len(row.cells) for row in head if row.is_data]
        if not widths:
            raise ValueError("it has no rows of numbers. Check the file, or name the columns.")
        rows = layout.without_titles(rows)
        if separator in (SPACE, SPACES) and min(widths) < max(widths):
            note = f"the rows have {min(widths)} to {max(widths)} cells, which are counted from the left."
            return RawTable(numbered_header(max(widths)), rows, notes=[f"{note} If a row has a gap, write NaN in it."])
        header, notes = numbered_header(widths[0]), []
    else:
        runs = [row for row in head if row.number > header.number and row.is_data]
        top = header.number
        rows = (row for row in rows if row.number > top)
        if layout.is_indexed(header, runs):
            header = header._replace(cells=["", *header.cells])
            rows = (row._replace(cells=["", *row.cells]) if row.number < runs[0].number else row for row in rows)
    return RawTable(header, refuse_ragged(header, rows), default_decimal_mark(separator), notes)


def _layout(heads: Heads, request: Request) -> tuple[str, Row | None, list[str]]:
    """Find the separator and the header from the requested names. Also return any warnings."""
    found = {}
    for separator, head in heads.items():
        best = find_header(head, request, aligned=False)
        if best and (best[0].names_found or best[0].fits_numbers):
            found[separator] = best
    if not any(score.fits_numbers and request.is_met_by(row.cells) for score, row in found.values()):
        separator = best_separator(heads)
        if irregular := _find_irregular_header(heads, separator, request):
            return separator, *irregular
    if not found:
        names = ", ".join(map(repr, request.names))
        raise ValueError(f"no header with {names} stands above rows of numbers. Add one, or pick columns by number.")
    separator = max(found, key=lambda separator: found[separator][0])
    if separator == "\t" and SPACES in found and _tabs_only_align(found[separator][1], heads[separator]):
        separator = SPACES
    header = found[separator][1]
    below = next((row for row in heads[separator] if row.number > header.number), None)
    # Words split like columns, so a title "y against h" can be mistaken for the header, and the header for its units.
    if separator == SPACE and below and not below.comment and not below.has_numbers and request.count_in(below.cells):
        header = below
    return separator, header, []


def _layout_by_number(heads: Heads, request: Request) -> tuple[str, Row | None, list[str]]:
    """Find the separator, and the header if there is one, without the help of names. Also return any warnings."""
    separator = best_separator(heads)
    header, notes = header_for_numbers(heads[separator], request, aligned=False)
    if separator == "\t" and header is not None and _tabs_only_align(header, heads[separator]):
        return SPACES, *header_for_numbers(heads[SPACES], request, aligned=False)
    return separator, header, notes


def _tabs_only_align(header: Row, head: Sequence[Row]) -> bool:
    """Whether repeated tabs only line the columns up on the screen, and do not mark empty cells."""
    runs = (row for row in head if row.number > header.number and row.is_data)
    named = sum(map(bool, header.cells))
    return "" in header.cells[1 : header.width] and all(sum(map(bool, run.cells)) == named for run in runs)


def _find_irregular_header(heads: Heads, separator: str, request: Request) -> tuple[Row, list[str]] | None:
    """Find a header that has another separator than its rows, or names that contain spaces. Also return warnings."""
    for number, widths in _lines_above_runs(heads[separator]):
        splits = {sep: row for sep, head in heads.items() for row in head if row.number == number}
        for sep, row in splits.items():
            # A title may have as many words as there are columns, but hardly as many commas or tabs.
            named = request.is_met_by(row.cells) or (sep not in (SPACE, SPACES) and request.count_in(row.cells))
            if sep != separator and widths == {len(row.cells)} and named:
                return row, []
        if separator == SPACE and SPACES in splits and (found := _group_words(splits[SPACES], widths, request)):
            return found
    return None


def _lines_above_runs(head: Sequence[Row]) -> Iterator[tuple[int, set[int]]]:
    """Yield the numbers of the lines just above runs, each with the numbers of cells in the runs below it."""
    is_run = [not row.comment and 2 * sum(map(is_number, row.cells)) >= len(row.cells) for row in head]
    for i, row in enumerate(head):
        if not is_run[i] and any(is_run[i + 1 : i + 1 + _MAX_LINES_TO_RUNS]):
            yield row.number, {len(run.cells) for run, taken in zip(head[i:], is_run[i:], strict=True) if taken}


def _group_words(line: Row, widths: set[int], request: Request) -> tuple[Row, list[str]] | None:
    """Group a line's words into names, if all the ways of doing so put the wanted names in the same columns."""
    phrases = [_split_words(str(cell)) for cell in line.cells]
    words = [word for phrase in phrases for word in phrase]
    breaks = set(accumulate(map(len, phrases)))  # no name contains two spaces in a row
    spans = [_spans(str(name), words, breaks) for name in request.names if not is_position(name)]
    width = max(widths)
    if len(words) <= width or not any(spans):
        return None
    ambiguous = ValueError(
        f"row {line.number}: the header is ambiguous, as its {len(words)} words stand over rows of "
        f"{' or '.join(map(str, sorted(widths)))} cells. Pick the columns by number, from 1, or put each name in "
        "quotes and write NaN in empty cells."
    )
    placements = list(islice(product(*spans), _MAX_PLACEMENTS + 1))
    if len(widths) > 1 or len(placements) > _MAX_PLACEMENTS:
        raise ambiguous
    groupings = {tuple(found): spans for spans in placements for found in _columns(spans, len(words), breaks, width)}
    if len(groupings) != 1:
        raise ambiguous
    ((columns, placement),) = groupings.items()
    cells = list(numbered_header(width).cells)
    for column, (start, end) in zip(columns, placement, strict=True):
        cells[column] = " ".join(words[start:end])
    if any(end - start > 1 for start, end in placement):
        return Row(line.number, cells), []
    taken = ", ".join(f"{cells[column]!r} is column {column + 1}" for column in columns)
    note = f"row {line.number} has more words than the rows have cells, so some names are taken to hold spaces"
    return Row(line.number, cells), [f"{note}: {taken}. If a column is empty instead, write NaN in it."]


def _spans(name: str, words: Sequence[str], breaks: set[int]) -> list[Span]:
    """Find the places at which consecutive words spell the name."""
    return [
        (start, end)
        for start in range(len(words))
        for end in range(start + 1, min(start + MAX_NAME_PARTS, len(words)) + 1)
        if breaks.isdisjoint(range(start + 1, end)) and matching_columns(name, [" ".join(words[start:end])])
    ]


def _columns(placement: Sequence[Span], length: int, breaks: set[int], width: int) -> list[list[int]]:
    """Return the leftmost and the rightmost columns that names at these places can have, or [] if they cannot fit."""
    ordered = sorted(placement)
    gaps = [(end, start) for (_, end), (start, _) in pairwise([(0, 0), *ordered, (length, length)])]
    most = [end - start for start, end in gaps]
    least = [len(breaks.intersection(range(start + 1, end))) + (end > start) for start, end in gaps]
    spare = width - len(placement)
    if min(most) < 0 or not sum(least) <= spare <= sum(most):
        return []
    ranks = [ordered.index(span) for span in placement]
    return [
        [rank + max(sum(least[: rank + 1]), spare - sum(most[rank + 1 :])) for rank in ranks],
        [rank + min(sum(most[: rank + 1]), spare - sum(least[rank + 1 :])) for rank in ranks],
    ]

"""Telling the tables in a solver's file apart by their titles, and choosing one.

Text among the rows cuts a file into blocks. That text is a title, or only a message in the middle of one table. Where
it could be either, it counts as a title: the file is then refused, which does less harm than to join two tables.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from gpy_mufi.tables.delimited import first_word, is_comment, is_ruled, starts_with_number, words_of
from gpy_mufi.tables.names import MAX_LABEL, list_choices
from gpy_mufi.tables.numerals import is_missing, is_value, parse_number
from gpy_mufi.tables.totals import summary_lines

ALL = "all"  # as `block`, it joins all blocks

_MAX_TITLE_LINES = 40  # above the rows. An Abaqus report has about 15, and what lies further up is a log
_MAX_TABLES = 200  # compared with each new block, so that a log with a title to each row is still refused quickly
_MAX_COMPARED = 100  # of a block's last rows, to see which way its first column goes
# Lines that are never titles, and words that mark a message unless the rows below them start again.
_WARNING = re.compile(
    r"\bwarn(?:ing)?s?\b|^\W*(?:(?:note|info|debug)\s*[:\]]|restart(?:ed|ing)?(?:\W*$| from| at))"
    r"|reversed flow in|limited to \S*\d",
    re.IGNORECASE,
)
_ACTIVITY = re.compile(r"\b(?:writing|saving|remesh\w*|checkpoint|adapt(?:ed|ing)|refin(?:ed|ing))\b", re.IGNORECASE)
_DECIMAL = re.compile(r"[-+]?(?:\d*\.\d+(?:[ed][-+]?\d+)?|\d+e[-+]?\d+)", re.IGNORECASE)
_TIME = re.compile(
    rf"(?:\bt\s*=|(?:time|s ?t ?e ?p|increment|iter(?:ation)?|cycle)\W*?)\s*(?:{_DECIMAL.pattern}|\d+)", re.IGNORECASE
)


@dataclass
class Block:
    """Rows that follow one another.

    Attributes:
        title: The lines of text above the rows.
        section: The lines above the title, which also stand over the blocks that follow.
        heading: The indices of the lines between the block above and the first row.
        rows: The indices of the lines that hold its rows.
        firsts: Each row's first cell.
        key: The lines of its section and title, without the `times` or steps that they give.
    """

    title: list[str]
    section: list[str] = field(default_factory=list)
    heading: range = range(0)
    rows: list[int] = field(default_factory=list)
    firsts: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        lines = [*self.section, *self.title]
        timeless = [" ".join(_TIME.sub("", line).split()) for line in lines]
        self.key = [line for line in timeless if any(map(str.isalnum, line))]
        self.times = [time for line in lines for time in _TIME.findall(line)]


def find_blocks(lines: Sequence[str]) -> tuple[list[Block], set[int]]:
    """Cut the lines into blocks. Also return the indices of the lines of statistics under them.

    Rows start with a number, or if no line does, they are the lines with any number.
    """
    is_row = [starts_with_number(line) for line in lines]
    summaries = summary_lines(lines, is_row)
    if not any(is_row):
        is_row = [not is_comment(line) and any(map(is_value, words_of(line)[1:])) for line in lines]
    blocks: list[Block] = []
    end, is_adjacent = 0, False  # after the last row, and whether no text has come since
    for i, line in enumerate(lines):
        if not is_row[i]:
            if i in summaries or (is_adjacent and _is_failed_row(line, lines[blocks[-1].rows[-1]])):
                end = i + 1
            elif line.strip():
                is_adjacent = False
            continue
        paragraphs = _paragraphs(lines[end:i]) if end < i else []
        if paragraphs or not blocks:
            section = [line for paragraph in paragraphs[:-1] for line in paragraph]
            inherited = blocks[-1].section if blocks else []
            blocks.append(Block(paragraphs[-1] if paragraphs else [], section or inherited, range(end, i)))
        blocks[-1].rows.append(i)
        blocks[-1].firsts.append(first_word(line))
        end, is_adjacent = i + 1, True
    return blocks, summaries


def _is_failed_row(line: str, row: str) -> bool:
    """Whether a line under a row is one with a damaged first cell. With two words it may be a title, as "Mode 2" is."""
    words = words_of(line)
    is_like_row = len(words) == len(words_of(row)) and all(map(is_value, words[1:])) and not is_comment(line)
    return is_like_row and (len(words) > 2 or is_missing(words[0]))


def _paragraphs(lines: Sequence[str]) -> list[list[str]]:
    """The text that may be a title, split at blank lines."""
    paragraphs: list[list[str]] = [[]]
    for line in lines[-_MAX_TITLE_LINES:]:
        if not line.strip():
            paragraphs.append([])
        elif any(map(str.isalnum, line)) and not (is_ruled(line) or _WARNING.search(line)):
            paragraphs[-1].append(line.strip()[:MAX_LABEL])
    return [paragraph for paragraph in paragraphs if paragraph]


def _starts_again(above: Block, below: Block) -> bool:
    """Whether the first column goes back to earlier values, as it does for the same nodes at a later time."""
    try:
        *earlier, last, first = map(parse_number, [*above.firsts[-_MAX_COMPARED:], below.firsts[0]])
    except ValueError:
        return len(above.firsts) > 1 and above.firsts == below.firsts
    directions = {b > a for a, b in pairwise([*earlier, last]) if a != b}
    if len(directions) == 1:
        return first != last and (first > last) not in directions
    return first in (*earlier, last)


def is_snapshot(above: Block, below: Block, width: int) -> bool:
    """Whether a block gives the same places as the one above at another time, and does not go on with a history."""
    if len(above.rows) < 2:
        return False
    has_same_ends = (above.firsts[0], above.firsts[-1]) == (below.firsts[0], below.firsts[-1])
    return has_same_ends or (bool(below.times) and (width == 1 or _starts_again(above, below)))


def _is_message(table: Sequence[Block], block: Block, lines: Sequence[str]) -> bool:
    """Whether the text above a block only interrupts the table before it."""
    top, row = table[0], lines[block.rows[0]]
    if not starts_with_number(row):  # each row has its own label
        return not _starts_again(table[-1], block)
    if all(map(is_value, words_of(" ".join(block.title)))):  # a damaged row, which must stay in its table to be refused
        return True
    width = len(words_of(row))
    added = [line for line in block.key if line not in top.key]
    if (width > 1 and _starts_again(table[-1], block)) or any(_resemble(a, b) for a in added for b in top.key):
        return False
    if all(map(_ACTIVITY.search, added)):
        return True
    is_set_off = [any(not lines[i].strip() for i in b.heading) for b in (top, block)]
    if is_set_off[1] or not top.title:
        return not is_set_off[1]
    # Another table would start as this one does: with a comment, a header, or just a line of text.
    old, new = top.title[-1], block.title[-1]
    if is_comment(old) and is_comment(new):
        return False
    has_header = len(words_of(old.lstrip("#%!/ "))) == width > 1
    return _layout(old) != _layout(new) if has_header else is_set_off[0] or is_comment(old)


def _layout(line: str) -> tuple[object, ...]:
    return is_comment(line), len(words_of(line)), set(line).intersection(",;|\t")


def _resemble(line: str, other: str) -> bool:
    """Whether two lines share half of their words, as the titles or headers of one file do."""
    first, second = (set(re.findall(r"\w+", text.casefold())) for text in (line, other))
    return 2 * len(first & second) >= max(len(first), len(second))


def _has_title_of(table: Sequence[Block], block: Block) -> bool:
    """Whether a block repeats a table's title. The first may have more lines above it, such as a banner."""
    return not block.key or table[0].key[-len(block.key) :] == block.key


def _is_next_time(above: Block, block: Block) -> bool:
    """Whether a title is the one above at another time, at which its other numbers, such as a residual, may differ."""
    old, new = ([_DECIMAL.sub("", line) for line in each.key] for each in (above, block))
    return bool(block.times) and block.times != above.times[-len(block.times) :] and old[-len(new) :] == new


def group_tables(blocks: Sequence[Block], lines: Sequence[str] | None = None) -> list[list[Block]]:
    """Group blocks whose titles differ only in time. With the file's `lines`, also join those that a message parts."""
    tables: list[list[Block]] = []
    latest: list[Block] = []
    for block in blocks:
        table = next((t for t in (latest, *tables[:-_MAX_TABLES:-1]) if t and _has_title_of(t, block)), None)
        if table is None and latest and _is_next_time(latest[-1], block):
            table = latest
        if table is None and latest and lines is not None and _is_message(latest, block, lines):
            latest[-1].rows += block.rows
            latest[-1].firsts += block.firsts
            continue
        if table is None:
            tables.append(table := [])
        table.append(block)
        latest = table
    return tables


def _squeezed(text: str) -> str:
    return "".join(text.casefold().split())


def _matchers(text: str) -> list[Callable[[Block], object]]:
    """Tests for a text in a title, the strictest first. The last also finds a title that is s p a c e d out."""
    words = re.compile(r"(?<!\w)" + r"\s+".join(map(re.escape, text.split())) + r"(?!\w|\.\d)", re.IGNORECASE)
    part = re.compile(re.escape(_squeezed(text)) + (r"(?!\.?\d)" if text.strip()[-1].isdigit() else ""))
    return [
        lambda block: text in block.title,
        lambda block: any(map(words.search, block.title)),
        lambda block: any(map(words.search, block.section)),
        lambda block: any(part.search(_squeezed(line)) for line in (*block.section, *block.title)),
    ]


def _names(tables: Sequence[Sequence[Block]]) -> str:
    """For each table, the line that best tells it from the others."""
    tops = [[*table[0].section, *table[0].title] for table in tables[:_MAX_TABLES]]
    names = []
    for table, top in zip(tables, tops, strict=False):
        own = [line for line in (*table[0].title, *top[::-1]) if sum(line in other for other in tops) == 1]
        names.append(" ".join((own or table[0].title or ["(no title)"])[0].split()))
    return list_choices(names)


def choose_table(tables: Sequence[Sequence[Block]], texts: Sequence[str]) -> list[Block]:
    """The blocks of the one table whose titles hold all the texts. `["all"]` gives every block."""
    blocks = [block for table in tables for block in table]
    if list(texts) == [ALL]:
        return sorted(blocks, key=lambda block: block.rows[:1])
    for text in texts:
        blocks = next(filter(None, ([*filter(matches, blocks)] for matches in _matchers(text))), [])
        if not blocks:
            raise ValueError(f"no title holds {text!r}. Set block to some text in one of {_names(tables)}")
    kept = {id(block) for block in blocks}
    found = [chosen for table in tables if (chosen := [block for block in table if id(block) in kept])]
    if len(found) > 1:
        raise ValueError(
            f"it holds {len(found)} tables, under {_names(found)}. Set block to some text that only one of these "
            f"titles has, or to {ALL!r} if they are one table"
        )
    return found[0] if found else []

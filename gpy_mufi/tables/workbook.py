"""Reading Excel workbooks."""

import io
import re
import warnings
import zipfile
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any
from xml.etree import ElementTree

from gpy_mufi.tables import layout
from gpy_mufi.tables.layout import HEAD_ROWS, MAX_BYTES, MAX_ROWS, RawTable, Row, check_size, choose, list_rows
from gpy_mufi.tables.names import Request
from gpy_mufi.tables.numerals import UNCOMPUTED, Cell, is_number

MAX_CELLS = 2**25  # counting the gaps within rows, which take time to read but no room in the file

_STRICT, _TRANSITIONAL = b"purl.oclc.org/ooxml/", b"schemas.openxmlformats.org/"
_STRICT_TO_TRANSITIONAL = {
    _STRICT + b"spreadsheetml/main": _TRANSITIONAL + b"spreadsheetml/2006/main",
    _STRICT + b"officeDocument/relationships": _TRANSITIONAL + b"officeDocument/2006/relationships",
}
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]+)(\d+):[A-Z]+(\d+)""")
_HIDDEN_ROW = re.compile(rb"""<(?:\w+:)?row(?=[^<>]*\shidden=["'](?:1|true))[^<>]*?\sr=["'](\d+)""")


def read_workbook(data: bytes, request: Request, choice: str | int | None) -> RawTable:
    """Read the chosen sheet. No choice is needed if only one visible sheet holds numbers."""
    with _reporting_damage():
        archive = zipfile.ZipFile(io.BytesIO(data))
    check_size(sum(part.file_size for part in archive.infolist()), MAX_BYTES, "bytes when unpacked")
    with _reporting_damage():
        data = _as_transitional(archive) or data
        # Some libraries store 0 for every formula, and set this flag to have Excel work out the real values.
        stale = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml")) is not None
        sheets = _load_sheets(data, stored_values=False)
        filled = [sheet for sheet in sheets if sheet.sheet_state == "visible" and _holds_numbers(sheet)]
    if not sheets:
        raise ValueError("it has no worksheet. Save the table as xlsx or CSV.")
    offered = filled if choice is None and len(filled) == 1 else sheets
    sheet = offered[choose("sheet", [sheet.title for sheet in offered], choice)]

    rows, size = [], 0
    for number, cells in enumerate(_read_sheet(data, sheet, stale), 1):
        size += len(cells)
        check_size(number, MAX_ROWS, "rows")
        check_size(size, MAX_CELLS, "cells")
        if any(cell != "" for cell in cells):
            rows.append(Row(number, cells, comment=str(cells[0]).startswith("# ")))
    with _reporting_damage():
        xml = archive.read(_sheet_path(archive, sheet.title))  # streaming openpyxl omits merged cells and hidden rows
    hidden = set(map(int, _HIDDEN_ROW.findall(xml)))
    header, notes = _find_header(rows[:HEAD_ROWS], request, sheet.title)
    rows = [row for row in rows if row.number > header.number] if header.number else list(layout.without_titles(rows))
    if unseen := [row.number for row in rows if row.number in hidden]:
        notes.append(f"hidden rows are read like the others ({list_rows(unseen)}). Delete those that are not runs.")
    return RawTable(header, iter(_fill_merged(rows, xml)), notes=notes)


def _find_header(head: Sequence[Row], request: Request, title: str) -> tuple[Row, list[str]]:
    if request.by_number:
        header, notes = layout.header_for_numbers(head, request, aligned=True)
        width = max((len(row.cells) for row in head), default=0)
        if header is None:
            return layout.numbered_header(width), notes
        return header._replace(cells=_padded(header, width)), notes
    if found := layout.find_header(head, request, aligned=True):
        return found[1], []
    raise ValueError(f"sheet {title!r} has no header. Put names above the numbers, or pick columns by number.")


def _padded(row: Row, width: int) -> list[Cell]:
    return [*row.cells, *[""] * (width - len(row.cells))]


def _fill_merged(rows: Sequence[Row], xml: bytes) -> list[Row]:
    """Copy each merged cell to all the rows that it spans. The file stores it only in the first."""
    from openpyxl.utils import column_index_from_string

    filled, numbers = list(rows), [row.number for row in rows]
    for letters, top, bottom in _MERGED.findall(xml):
        column = column_index_from_string(letters.decode()) - 1
        start, end = bisect_left(numbers, int(top)), bisect_right(numbers, int(bottom))
        if start < end and numbers[start] == int(top) and column < len(rows[start].cells):
            for i in range(start + 1, end):
                cells = _padded(filled[i], column + 1)
                cells[column] = rows[start].cells[column]
                filled[i] = filled[i]._replace(cells=cells)
    return filled


@contextmanager
def _reporting_damage() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # a damaged workbook raises anything from KeyError to zlib.error
        raise ValueError(f"it is damaged, or not an xlsx workbook ({error}). Save it as xlsx or CSV.") from error


def _load_sheets(data: bytes, *, stored_values: bool) -> list[Any]:
    import openpyxl  # slow to import, and most tables are text

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which do not affect values
        sheets = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=stored_values).worksheets
    for sheet in sheets:
        sheet.reset_dimensions()  # a wrong declared size would cut rows off
    return sheets


def _holds_numbers(sheet: Any) -> bool:
    values = (str(value) for row in islice(sheet.values, HEAD_ROWS) for value in row if value is not None)
    return any(value.startswith("=") or is_number(value) for value in values)


def _read_sheet(data: bytes, sheet: Any, stale: bool) -> Iterator[list[Cell]]:
    """Yield each row's cells. openpyxl gives either formulas or values, so the first formula starts a second pass."""
    stored = None
    with _reporting_damage():
        for index, cells in enumerate(sheet.rows):
            if stored is None and any(cell.data_type == "f" for cell in cells):
                other = next(other for other in _load_sheets(data, stored_values=True) if other.title == sheet.title)
                stored = other.iter_rows(min_row=index + 1)
            values = cells if stored is None else next(stored)
            yield [_convert(value, cell.data_type == "f", stale) for cell, value in zip(cells, values, strict=True)]


def _convert(cell: Any, formula: bool, stale: bool) -> Cell:
    if formula and cell.data_type == "n" and (cell.value is None or (stale and cell.value == 0)):
        return UNCOMPUTED
    if cell.value is None:
        return ""
    return float(cell.value) if cell.data_type == "n" else str(cell.value).strip()


def _as_transitional(archive: zipfile.ZipFile) -> bytes | None:
    """Convert a Strict Open XML workbook to the namespaces that openpyxl knows. Return None for other workbooks."""
    if not any(strict in archive.read("xl/workbook.xml") for strict in _STRICT_TO_TRANSITIONAL):
        return None
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as copy:
        for name in archive.namelist():
            part = archive.read(name)
            for strict, transitional in _STRICT_TO_TRANSITIONAL.items():
                part = part.replace(strict, transitional)
            copy.writestr(name, part)
    return stream.getvalue()


def _sheet_path(archive: zipfile.ZipFile, title: str) -> str:
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    sheet = next(sheet for sheet in sheets if sheet.get("name") == title)
    key = next(value for attribute, value in sheet.items() if attribute.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(link.attrib["Target"] for link in links if link.get("Id") == key)
    return target[1:] if target.startswith("/") else f"xl/{target}"

"""Read the rows of one sheet of an .xlsx workbook."""

import io
import warnings
from contextlib import closing
from typing import Any

from .layout import TextRow, find_header
from .messages import Notes, TableError, listed, quoted
from .names import folded
from .numerals import StoredNumber

ZIP_SIGNATURE = b"PK\x03\x04"

_Sheets = dict[str, list[list[Any]]]  # openpyxl's cells, by title and row


def read_workbook(data: bytes, sheet: str | None, target: str, notes: Notes) -> list[TextRow]:
    """The rows that are not blank, from the named sheet or else the only visible one with the target."""
    sheets, titles = _load(data, sheet, results=True)
    tables = {title: rows for title, cells in sheets.items() if (rows := _rows(cells))}
    if not tables:
        raise TableError(f"there are no cells in {listed(list(sheets))}; choose a table with --sheet")
    found = [title for title, rows in tables.items() if find_header(rows, target).has_target]
    if len(tables) > 1 and len(found) != 1:
        raise TableError(
            f"{'each' if found else 'none'} of the sheets {listed(found or list(tables))} has a column "
            f"{quoted(target)}; choose one with --sheet"
        )
    title = (found or list(tables))[0]
    if sheet is None and len(titles) > 1:
        notes.add(f"read the sheet {quoted(title)} of {listed(titles)}")
    _require_formula_results(data, title, sheets[title])
    return tables[title]


def _load(data: bytes, sheet: str | None, *, results: bool) -> tuple[_Sheets, list[str]]:
    import openpyxl

    sheets = {}
    try:
        with (
            warnings.catch_warnings(action="ignore"),  # they concern styles and extensions, not values
            closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=results)) as book,
        ):
            titles = [page.title for page in book.worksheets]
            for page in book.worksheets:
                if page.sheet_state == "visible" if sheet is None else folded(page.title) == folded(sheet):
                    page.reset_dimensions()  # some writers record a wrong size, which would cut the table
                    sheets[page.title] = [list(row) for row in page.iter_rows()]
    except Exception as error:  # openpyxl lets through whatever its zip and XML parsers raise
        raise TableError(f"the file is not a readable .xlsx workbook ({error}); save it as .xlsx or CSV") from None
    if not sheets:
        raise TableError(f"there is no sheet {quoted(sheet or '')}; pass --sheet with one of {listed(titles)}")
    return sheets, titles


def _rows(sheet: list[list[Any]]) -> list[TextRow]:
    width = max(map(len, sheet), default=0)
    texts = ([_text(cell.value) for cell in row] + [""] * (width - len(row)) for row in sheet)
    return [TextRow(line, cells) for line, cells in enumerate(texts, 1) if any(cells)]


def _text(value: object) -> str:
    if type(value) in (int, float):
        return StoredNumber(value)
    return "" if value is None else str(value).strip()


def _require_formula_results(data: bytes, title: str, sheet: list[list[Any]]) -> None:
    """Scripts write formulas without their results, which would pass for missing cells."""
    blanks = {
        (cell.row, cell.column)
        for row in sheet
        for cell in row
        # A formula that gave empty text has another type, and cells absent from the file have no position.
        if cell.value is None and cell.data_type == "n" and hasattr(cell, "row")
    }
    for row in _load(data, title, results=False)[0][title] if blanks else ():
        for cell in row:
            if cell.data_type == "f" and (cell.row, cell.column) in blanks:
                raise TableError(
                    f"cell {cell.coordinate} of sheet {quoted(title)} is a formula with no stored result; "
                    "open the workbook in a spreadsheet program and save it again"
                )

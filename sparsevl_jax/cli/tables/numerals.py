"""Turn cells into numbers: decimal marks, thousands separators, units and missing values."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from .layout import Column
from .messages import Notes, TableError, quoted
from .names import tidy

MISSING = frozenset({"", "na", "n/a", "n.a.", "<na>", "nan", "null", "\\n", "?", "#n/a", "#nv"})
# Among text these can be categories; among numbers they can only be gaps.
_MISSING_NUMBER = MISSING | {
    "none",
    "missing",
    "-nan",
    ".",
    "-",
    "--",
    "—",
    "#div/0!",
    "#value!",
    "#num!",
    "#ref!",
}
_INFINITE = re.compile(r"[-+]?(inf|infinity|∞)", re.I)
_UNIT = re.compile(r"([-+]?)([$€£¥]) ?(.+)|(.*\d)( ?[%$€£¥]| ?°[CF]?| [^\W\d_]\S*)")
_MARK_NAMES = {".": "point", ",": "comma"}
_OTHER_MARK = {".": ",", ",": "."}
_SPELLINGS = str.maketrans("−–’", "--'")
_NUMBER = {
    mark: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}(?P<group>[{other} '])(\d{{3}}(?P=group))*\d{{3}})"
        rf"([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?"
    )
    for mark, other in _OTHER_MARK.items()
}


class StoredNumber(str):
    """A number that a workbook stored as such, so that no decimal convention applies to it."""


class NumberReader:
    """Reads the columns of one table. One that fits both decimal marks, like 1,234, follows the others."""

    def __init__(self, columns: Sequence[Column], decimal: str | None, delimiter: str, notes: Notes) -> None:
        self._decimal = {"point": ".", "comma": ",", None: None}.get(decimal, decimal)
        if self._decimal not in (None, ".", ","):
            raise TableError(f"unknown --decimal {quoted(str(decimal))}; pass '.' or ','")
        self._columns, self._notes = columns, notes
        # Semicolons come from places that write 1.234 for 1234, so there a point proves nothing.
        self._assumed = None if delimiter == ";" else "."
        self._has_commas = any("," in column.joined for column in columns)

    def read(self, column: Column) -> np.ndarray | None:
        """The numbers, NaN where they are missing, or None for a column of text."""
        values = self._read_plain(column)
        if values is None:
            values = self._read_formatted(column)
        if values is not None and np.isinf(values).any():
            raise TableError(
                f"{column.locate(int(np.isinf(values).argmax()))} is infinite; replace it, empty the cell "
                "or --exclude the column"
            )
        return values

    def _read_plain(self, column: Column) -> np.ndarray | None:
        """The fast path, for columns that hold nothing but numbers in the table's own convention."""
        joined = column.joined
        if "_" in joined:  # float() would read the label 1_2 as 12
            return None
        mark = "," if "," in joined else "." if "." in joined else None
        if mark == ",":
            if "." in joined:
                return None
            joined = joined.replace(",", ".")
        cells = joined.split("\0")  # fresh strings lie together in memory, so they parse faster
        with suppress(ValueError):
            values = np.fromiter(map(float, cells), np.float64, len(cells))
            if mark is None or mark == self._table_mark:
                if mark == ",":
                    self._notes.add("read commas as decimal marks")
                return values
        return None

    def _read_formatted(self, column: Column) -> np.ndarray | None:
        cells, units = zip(*map(_split_unit, column.cells), strict=True)
        present = [i for i, cell in enumerate(cells) if cell.casefold() not in _MISSING_NUMBER]
        numbers = [i for i in present if _marks(cells[i]) or _INFINITE.fullmatch(cells[i])]
        words = sorted(set(present) - set(numbers))
        if words:
            kinds_of_number, kinds_of_word = ({cells[i] for i in part} for part in (numbers, words))
            if len(numbers) < len(words) and len(kinds_of_number) <= len(kinds_of_word):
                return None
            raise TableError(
                f"{column.locate(words[0])} is not a number, unlike {len(numbers):,} other cells there; "
                "correct it, empty the cell or --exclude the column"
            )
        values = np.full(len(cells), np.nan)
        mark = self._column_mark(column, {i: cells[i] for i in numbers})
        for i in numbers:
            if units[i] != units[numbers[0]]:
                raise TableError(
                    f"{column.locate(i)} is not in the unit of {quoted(column.cells[numbers[0]])} on line "
                    f"{column.lines[numbers[0]]}; write the whole column in one unit"
                )
            values[i] = _to_float(cells[i], mark)
        text = "".join(cells[i] for i in numbers if not isinstance(cells[i], StoredNumber))
        if mark == "," and "," in text:
            self._notes.add("read commas as decimal marks")
        for separator in (_OTHER_MARK[mark], " ", "'"):
            if separator in text:
                self._notes.add(f"read {separator!r} as a thousands separator in", quoted(column.name))
        if numbers and (unit := units[numbers[0]]):
            self._notes.add(f"removed the unit {quoted(unit)} without rescaling in", quoted(column.name))
        return values

    def _column_mark(self, column: Column, numbers: dict[int, str]) -> str:
        proofs: dict[str, int] = {}  # for each mark, the first cell that allows no other
        for i, cell in numbers.items():
            if len(marks := _marks(cell)) == 1:
                proofs.setdefault(marks, i)
        mark = self._decimal or next(iter(proofs), None) or self._table_mark
        if mark is None:
            for i, cell in numbers.items():
                if (point := _to_float(cell, ".")) != (comma := _to_float(cell, ",")):
                    raise TableError(
                        f"{column.locate(i)} could be {point:g} or {comma:g}; pass --decimal . for the first "
                        "or --decimal , for the second"
                    )
            return "."
        if (other := _OTHER_MARK[mark]) in proofs:
            source = "--decimal" if self._decimal else f"line {column.lines[proofs[mark]]}"
            raise TableError(
                f"{column.locate(proofs[other])} needs a decimal {_MARK_NAMES[other]} but {source} has a "
                f"decimal {_MARK_NAMES[mark]}; use one decimal mark throughout"
            )
        return mark

    @cached_property
    def _table_mark(self) -> str | None:
        """The decimal mark that the user gave or that the cells agree on, if there is one."""
        if self._decimal or (self._assumed and not self._has_commas):
            return self._decimal or self._assumed
        proven = {
            mark
            for mark, other in _OTHER_MARK.items()
            if any(
                _marks(_split_unit(cell)[0]) == mark
                for column in self._columns
                for cell in column.cells
                if mark in cell or cell.count(other) > 1
            )
        }
        if proven:
            return proven.pop() if len(proven) == 1 else None
        # Commas in labels say nothing about numbers.
        in_numbers = any("," in c and _marks(_split_unit(c)[0]) for col in self._columns for c in col.cells)
        return None if in_numbers else self._assumed


def _split_unit(cell: str) -> tuple[str, str]:
    """The cell in plain characters, and the unit that was attached to it (5%, $5, 5 mg)."""
    if isinstance(cell, StoredNumber):
        return cell, ""
    if not cell.isascii():
        cell = tidy(cell).translate(_SPELLINGS)
    # Spreadsheets keep a number as text by writing '1.5 or ="1.5".
    cell = cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.removeprefix("'")
    if match := _UNIT.fullmatch(cell):
        number, unit = (match[1] + match[3], match[2]) if match[2] else (match[4], match[5].strip())
        if _marks(number):
            return number, unit
    return cell, ""


def _marks(cell: str) -> str:
    """The decimal marks with which the cell is a number: none, one or both."""
    if isinstance(cell, StoredNumber):
        return ".,"
    return "".join(mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell))


def _to_float(cell: str, mark: str) -> float:
    if isinstance(cell, StoredNumber):
        return float(cell)
    if _INFINITE.fullmatch(cell):
        return math.inf
    return float(re.sub(f"[{_OTHER_MARK[mark]} ']", "", cell).replace(",", "."))

"""Find the table among a file's rows: its header, its body, and the lines that belong to neither."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

from .messages import Notes, TableError, counted, quoted
from .names import folded, tidy

_NUMERIC = re.compile(r"[-+−]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")
_RULE = re.compile(r"[-=_:+| ]{3,}|")
_SUMMARY = re.compile(r"((grand )?totals?|sum|summe|gesamt|mean|average|median|sd|std|min|max):?", re.I)
_PANDAS_INDEX = re.compile(r"Unnamed: 0(\.\d+)*")


class TextRow(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return list(filter(None, self.cells))

    @property
    def has_numbers(self) -> bool:
        return any(map(_NUMERIC.fullmatch, self.cells))

    def describe(self) -> str:
        return f"line {self.line} ({quoted(' '.join(self.filled), 40)})"


@dataclass(frozen=True)
class Column:
    name: str
    cells: tuple[str, ...]
    lines: tuple[int, ...]

    @cached_property
    def joined(self) -> str:
        """The cells as one string, which is far quicker to search."""
        return "\0".join(self.cells)

    def locate(self, index: int) -> str:
        return f"line {self.lines[index]}, column {quoted(self.name)}: {quoted(self.cells[index])}"


class Header(NamedTuple):
    position: int
    has_target: bool
    fits: bool  # it has as many cells as the usual row, give or take one


def usual_width(rows: list[TextRow]) -> int:
    """The row length that holds most of the cells. A length met once, like a long title's, does not count."""
    counts = Counter(len(row.cells) for row in rows)
    return max(counts, key=lambda width: ((counts[width] - 1) * width, width))


def find_header(rows: list[TextRow], target: str) -> Header:
    """The first row that spans the table and names the target, or else the nearest thing to one."""
    width, wanted = usual_width(rows), folded(target)
    top = rows[:200]
    most_filled = max(len(row.cells) - row.cells.count("") for row in top)
    candidates = []
    below_full_row = False
    for position, row in enumerate(top):
        # Data can equal the target's name (--target 2), but such a row is never the first full one.
        if below_full_row and row.has_numbers:
            continue
        filled = row.filled
        fits = abs(len(row.cells) - width) <= 1 and len(filled) > 1
        has_target = len(filled) > 1 and (wanted in map(folded, filled) or folded(filled[0]) == f"# {wanted}")
        full = fits and len(filled) >= min(width, most_filled) - 1
        rank = (has_target and fits, has_target or full, fits, len(filled) if fits else 0)
        candidates.append((rank, Header(position, has_target, fits)))
        below_full_row |= full and (has_target or len(filled) == width)
    best = max(candidates, key=lambda candidate: candidate[0])[1]
    if best.has_target:
        return best
    return max(candidates, key=lambda candidate: candidate[0][:3])[1]


def find_columns(rows: list[TextRow], target: str, notes: Notes) -> tuple[list[Column], int]:
    """The table's columns, without an unnamed index, and the line of the header."""
    position = find_header(rows, target).position
    header = rows[position]
    for row in rows[:position]:
        notes.add("skipped above the header", row.describe())
    body = _data_rows(rows[position + 1 :], header, notes)
    if not body:
        raise TableError(f"there are no rows below the header on {header.describe()}; check the file")
    names = _header_names(header, body, target)
    named = max((index + 1 for index, name in enumerate(names) if name), default=0)
    for line, cells in body:
        # Which cell is absent or extra cannot be known, and a wrong guess shifts numbers between columns.
        if len(cells) < named or any(cells[len(names) :]):
            raise TableError(
                f"line {line} has {counted(len(cells), 'cell')} but the header on line {header.line} has "
                f"{len(header.cells):,}; write NA in empty cells, quote cells that hold the delimiter, "
                "or pass --delimiter"
            )
        cells.extend([""] * (len(names) - len(cells)))
    lines = tuple(row.line for row in body)
    columns: list[Column] = []
    transposed = zip(*(row.cells for row in body), strict=False)
    for number, (name, values) in enumerate(zip(names, transposed, strict=False), 1):
        if not name and not any(values):
            continue
        if not columns and (not name or _PANDAS_INDEX.fullmatch(name)):
            notes.add("left out as an unnamed index", f"column {number}")
            continue
        if not name:
            name = f"column {number}"
            notes.add("named after their position, for want of a header", quoted(name))
        columns.append(Column(name, values, lines))
    return columns, header.line


def _data_rows(rows: list[TextRow], header: TextRow, notes: Notes) -> list[TextRow]:
    body = []
    for row in rows:
        is_comment = row.cells[0].startswith("#") and (len(row.cells) != len(header.cells) or not row.has_numbers)
        if is_comment or row.cells == header.cells or all(map(_RULE.fullmatch, row.cells)):
            notes.add("skipped comments, rules and repeats of the header", row.describe())
        else:
            body.append(row)
    footer = []
    while len(body) > 1 and _ends_with_footer(body, len(header.cells)):
        footer.append(body.pop())
    for row in reversed(footer):
        notes.add("skipped below the table", row.describe())
    return body


def _ends_with_footer(body: list[TextRow], width: int) -> bool:
    last = body[-1]
    first = last.filled[0]
    if _SUMMARY.fullmatch(first):  # unless it is a category, which recurs
        return not any(first in row.cells for row in body[:-1])
    if first[0].isdigit() or last.has_numbers:
        return False
    return len(last.filled) == 1 or len(last.cells) not in (width, len(body[0].cells))


def _header_names(header: TextRow, body: list[TextRow], target: str) -> list[str]:
    names = [tidy(cell) for cell in header.cells]
    width = usual_width(body)
    if names[0] == "#" and len(names) == width + 1:  # numpy.savetxt writes the header as a comment
        return names[1:]
    if folded(names[0]) == f"# {folded(target)}":
        names[0] = names[0][2:]
    if width == len(names) + 1 and sum(any(row.cells[len(names) :]) for row in body) > len(body) / 2:
        if not _are_row_names([row.cells[0] for row in body]):
            raise TableError(
                f"the header on line {header.line} has {counted(len(names), 'name')} for {width:,} "
                "columns, and the first does not look like row names; name every column, or pass --delimiter"
            )
        return ["", *names]  # R writes no header cell above row names
    return names


def _are_row_names(cells: list[str]) -> bool:
    if all(map(str.isdecimal, cells)):
        return all(a < b for a, b in pairwise(map(float, cells)))
    return len(set(cells)) == len(cells) and not any(map(_NUMERIC.fullmatch, cells))

"""From a file to a design matrix: the reader's steps, in order."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path

import numpy as np

from .coding import code_predictor, code_target
from .decoding import decode
from .delimited import read_delimited
from .layout import Column, find_columns
from .messages import Notes, TableError, counted, quoted
from .names import distinct, find_excluded, find_target, tidy
from .numerals import NumberReader
from .workbook import ZIP_SIGNATURE, read_workbook


@dataclass(frozen=True)
class Design:
    """A table ready to fit."""

    X: np.ndarray  # float64, rows × predictors, finite
    y: np.ndarray  # float64, finite
    names: list[str]  # of the predictors, all different
    target: str  # as the file spells it
    classes: tuple[str, str] | None  # the labels coded 0 and 1, if the target has exactly two values
    notes: list[str]  # a line for everything guessed, dropped, renamed or recoded
    constant: list[str]  # the columns left out because they never vary
    sources: list[str]  # the column that each predictor comes from


def read_design(
    path: str | os.PathLike[str],
    target: str,
    *,
    exclude: Iterable[str] = (),
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Design:
    """Read a delimited text file or an .xlsx workbook, with every other column as a predictor of ``target``.

    Options left at None are detected. Raises ``TableError`` wherever a guess could give a wrong number.
    """
    notes = Notes()
    try:
        data = Path(path).read_bytes()
    except OSError as error:
        raise TableError(f"cannot read {os.fspath(path)!r} ({error.strerror}); check the path") from None
    if data.startswith(ZIP_SIGNATURE):
        rows, delimiter = read_workbook(data, sheet, target, notes), ""
    elif sheet is not None:
        raise TableError("the file is not an .xlsx workbook, so it has no sheets; leave out --sheet")
    else:
        rows, delimiter = read_delimited(decode(data, encoding, notes), delimiter, target, notes)
    columns, header_line = find_columns(rows, target, notes)
    response, predictors = _select(columns, target, exclude, header_line, notes)

    numbers = NumberReader([response, *predictors], decimal, delimiter, notes)
    y, classes = code_target(response, numbers, notes)
    y, predictors = _drop_rows_without_target(y, response, predictors, notes)
    by_column = [code_predictor(column, numbers, notes) for column in predictors]
    coded = [predictor for own in by_column for predictor in own]
    sources = [column.name for column, own in zip(predictors, by_column, strict=True) for _ in own]
    names = distinct([name for name, _ in coded], notes)
    X = np.array([values for _, values in coded], np.float64).reshape(len(coded), len(y)).T
    varies = (X[0] != X).any(axis=0)
    constant = list(compress(names, ~varies))
    if constant:
        notes.add("left out as constant", *map(quoted, constant))
    if not varies.any():
        reasons = "".join(f" ({line})" for line in notes.lines() if line.startswith("left out"))
        raise TableError(f"no predictor is left{reasons}; the table needs another column that varies")
    X = np.ascontiguousarray(X[:, varies])
    return Design(
        X,
        y,
        list(compress(names, varies)),
        response.name,
        classes,
        notes.lines(),
        constant,
        list(compress(sources, varies)),
    )


def _select(
    columns: list[Column], target: str, exclude: Iterable[str], line: int, notes: Notes
) -> tuple[Column, list[Column]]:
    """The target's column, and the others that are not excluded, under names that differ."""
    spelled = [column.name for column in columns]
    position = find_target(spelled, target, line)
    if spelled[position] != tidy(target):
        notes.add(f"took the column {quoted(spelled[position])} for the target {quoted(target)}")
    names = distinct(spelled, notes)
    excluded = find_excluded(names, [exclude] if isinstance(exclude, str) else exclude, line)
    if position in excluded:
        raise TableError(f"{quoted(names[position])} is the target; take it out of --exclude")
    # Excluding a repeated name excludes every copy, while 'a (2)' picks out one.
    unwanted = {names[index] for index in excluded}
    predictors = []
    for index, (column, name) in enumerate(zip(columns, names, strict=True)):
        if name in unwanted or column.name in unwanted:
            notes.add("left out on request", quoted(name))
        elif index != position:
            predictors.append(column if name == column.name else replace(column, name=name))
    return columns[position], predictors


def _drop_rows_without_target(
    y: np.ndarray, response: Column, predictors: list[Column], notes: Notes
) -> tuple[np.ndarray, list[Column]]:
    keep = ~np.isnan(y)
    if keep.all():
        return y, predictors
    dropped = [f"line {line}" for line in compress(response.lines, ~keep)]
    notes.add(f"dropped {counted(len(dropped), 'row')} with no {quoted(response.name)}", *dropped)
    lines = tuple(compress(response.lines, keep))
    return y[keep], [Column(column.name, tuple(compress(column.cells, keep)), lines) for column in predictors]

"""Code a column as a target or as predictors: numbers, true/false, categories, or nothing."""

import re

import numpy as np

from .layout import Column
from .messages import Notes, TableError, counted, listed, quoted
from .names import folded, tidy
from .numerals import MISSING, NumberReader

MAX_LEVELS = 20
_FALSE_TRUE = [
    ("false", "true"),
    ("f", "t"),
    ("no", "yes"),
    ("n", "y"),
    ("falsch", "wahr"),
    ("faux", "vrai"),
    ("falso", "verdadero"),
    ("nein", "ja"),
]
_IDENTIFIER = re.compile(r"(?i:row[ ._]?(names?|id)|(.*[ ._-])?id)|.*[a-z]I[dD]")
_COUNTER = re.compile(
    r"#|(row|obs|observation|case|sample|subject|patient)([ ._]?(no|nr|num|number))?|index|idx|no\.?|nr\.?",
    re.I,
)


def code_target(column: Column, numbers: NumberReader, notes: Notes) -> tuple[np.ndarray, tuple[str, str] | None]:
    """The target, NaN where it is missing, and the labels coded 0 and 1 if it has exactly two values."""
    values = numbers.read(column)
    if values is None:
        values, labels = _levels(column, notes)
        if len(labels) > 2:
            raise TableError(
                f"the target {quoted(column.name)} is text with {len(labels):,} values ({listed(labels)}); "
                "choose a --target that holds numbers or two classes"
            )
    else:
        levels = np.unique(values[~np.isnan(values)])
        if len(levels) > 2:
            return values, None
        labels = [str(level).removesuffix(".0") for level in levels]
        values = np.where(np.isnan(values), np.nan, np.searchsorted(levels, values))
    if len(labels) < 2:
        state = f"is always {quoted(labels[0])}" if labels else "has no values"
        raise TableError(f"the target {quoted(column.name)} {state}; choose a --target that varies")
    notes.add(f"coded the target {quoted(column.name)} as 0 for {quoted(labels[0])} and 1 for {quoted(labels[1])}")
    return values, (labels[0], labels[1])


def code_predictor(column: Column, numbers: NumberReader, notes: Notes) -> list[tuple[str, np.ndarray]]:
    """The named, finite predictors that a column gives, which may be none."""
    name, labels = column.name, None
    values = numbers.read(column)
    if values is None:
        values, labels = _levels(column, notes)
    missing = np.isnan(values)
    gaps = int(np.count_nonzero(missing))
    if gaps > len(values) / 2:
        notes.add("left out because most cells are missing", quoted(name))
        return []
    if labels is not None:
        coded = _indicators(name, values, labels, len(values) - gaps, notes)
    else:
        coded = [] if _is_identifier(name, values[~missing], notes) else [(name, values)]
    if gaps and coded:
        # Dropping incomplete rows instead would leave nothing of a wide table with scattered gaps.
        where = f"{'first on ' if gaps > 1 else ''}line {column.lines[missing.argmax()]}"
        notes.add(
            "filled missing cells with the column's mean",
            f"{quoted(name)} ({counted(gaps, 'cell')}, {where})",
        )
        for _, predictor in coded:
            known = predictor[~missing]
            # Clipping keeps a constant column constant when its mean rounds.
            predictor[missing] = np.clip((known / len(known)).sum(), known.min(), known.max())
    return coded


def _levels(column: Column, notes: Notes) -> tuple[np.ndarray, list[str]]:
    """Each cell's position among the column's labels (NaN if missing), and those labels in order."""
    keys = [folded(cell) for cell in column.cells]
    spellings: dict[str, str] = {}
    for key, cell in zip(keys, map(tidy, column.cells), strict=True):
        if key not in MISSING and spellings.setdefault(key, cell) != cell:
            notes.add(f"merged labels that differ only in letter case in {quoted(column.name)}")
    order = _false_true(list(spellings)) or sorted(spellings)
    codes = {key: float(code) for code, key in enumerate(order)}
    return np.array([codes.get(key, np.nan) for key in keys]), [spellings[key] for key in order]


def _false_true(labels: list[str]) -> tuple[str, str] | None:
    keys = {label.casefold() for label in labels}
    return next((pair for pair in _FALSE_TRUE if set(pair) == keys), None)


def _indicators(
    name: str, codes: np.ndarray, labels: list[str], filled: int, notes: Notes
) -> list[tuple[str, np.ndarray]]:
    if len(labels) == 1:
        return [(name, codes)]  # left out later, with the other constant columns
    if _false_true(labels):
        notes.add(f"coded {quoted(labels[0])} as 0 and {quoted(labels[1])} as 1 in", quoted(name))
        return [(name, codes)]
    if len(labels) > min(MAX_LEVELS, filled * 3 / 4):
        example = f"{quoted(name)} ({len(labels):,} values such as {quoted(labels[0], 25)})"
        notes.add("left out as identifiers or free text", example)
        return []
    notes.add("coded as indicators", f"{quoted(name)} ({len(labels)} levels, baseline {quoted(labels[0])})")
    return [(f"{name}={label}", (codes == code).astype(float)) for code, label in enumerate(labels) if code]


def _is_identifier(name: str, values: np.ndarray, notes: Notes) -> bool:
    """Whether numbers only label the rows. The name must say so, since a time or a dose can count up too."""
    if not values[0].is_integer() or (values % 1).any():
        return False
    counts_rows = bool((values[1:] == values[:-1] + 1).all())
    rises = bool((values[1:] > values[:-1]).all())
    if (rises and _COUNTER.fullmatch(name)) or (_IDENTIFIER.fullmatch(name) and len(set(values)) == len(values)):
        notes.add("left out as row numbers or identifiers", quoted(name))
        return True
    if _IDENTIFIER.fullmatch(name) or (counts_rows and len(values) >= 10):
        notes.add("kept as numbers, but may only label the rows (see --exclude)", quoted(name))
    return False

"""Split text into rows of cells, finding the delimiter."""

import csv
import re

from .layout import TextRow, find_header, usual_width
from .messages import Notes, TableError, quoted

_GAPS = "  "  # two or more spaces, for aligned tables whose cells hold single ones
_DELIMITERS = {"\t": "tab", ";": "semicolon", ",": "comma", "|": "pipe", " ": "space", _GAPS: "gap"}
_DECLARATION = re.compile(r'\s*"?sep=([^\n])"?[,;\t ]*\n', re.I)


def read_delimited(text: str, delimiter: str | None, target: str, notes: Notes) -> tuple[list[TextRow], str]:
    """The rows that are not blank, and the delimiter that splits them."""
    if delimiter is not None:
        delimiter = _named_delimiter(delimiter)
    if declaration := _DECLARATION.match(text):
        delimiter = delimiter or declaration[1]
        text = "\n" * declaration[0].count("\n") + text[declaration.end() :]  # keeps the line numbers
    if not text or text.isspace():
        raise TableError("the file is empty; it needs a header and a row for each observation")
    if delimiter is None:
        delimiter = _detect(_sample(text), target)
        if delimiter != ",":
            notes.add(f"read the columns as separated by {_DELIMITERS[delimiter]}s")
    rows = _split(text, delimiter, notes, strict=True)
    if not rows or usual_width(rows) < 2:
        raise TableError(f"{quoted(delimiter)} does not split the lines into columns; pass another --delimiter")
    return rows, delimiter


def _named_delimiter(name: str) -> str:
    delimiter = {"\\t": "\t", **{word: mark for mark, word in _DELIMITERS.items()}}.get(name.lower(), name)
    if delimiter not in _DELIMITERS and (len(delimiter) != 1 or delimiter in '"\r\n'):
        words = ", ".join(_DELIMITERS.values())
        raise TableError(f"unknown --delimiter {quoted(name)}; pass one character or one of {words}")
    return delimiter


def _sample(text: str) -> str:
    """The first lines: many of a narrow table, few of a wide one."""
    end, long_lines = 0, 0
    for _ in range(300):
        start, end = end, text.find("\n", end) + 1
        if not end:
            return text
        long_lines += end - start > 2000
        if long_lines == 4:
            break
    return text[:end]


def _detect(sample: str, target: str) -> str:
    """The delimiter that yields a header with the target in it and the most even rows."""
    ranks = {}
    for delimiter in _DELIMITERS:
        if delimiter not in (sample.replace("\t", _GAPS) if " " in delimiter else sample):
            continue
        try:
            rows = _split(sample, delimiter, Notes(), strict=False)
        except TableError:
            continue
        if rows and (width := usual_width(rows)) > 1:
            _, has_target, fits = find_header(rows, target)
            evenness = sum(len(row.cells) == width for row in rows) / len(rows)
            # Spaces after commas split evenly too, so punctuation wins once it isolates the target.
            ranks[delimiter] = (has_target, fits, has_target and not delimiter.isspace(), evenness)
    if not ranks:
        first = quoted(sample.strip().partition("\n")[0])
        raise TableError(f"found only one column, starting with {first}; pass --delimiter if there are more")
    return max(ranks, key=ranks.__getitem__)


def _split(text: str, delimiter: str, notes: Notes, *, strict: bool) -> list[TextRow]:
    if " " in delimiter:
        text = "\n".join(line.strip() for line in text.replace("\t", _GAPS).split("\n"))
    if delimiter == _GAPS:
        text, delimiter = re.sub(" {2,}", "\t", text), "\t"
    if '" ' in text and delimiter != " ":  # strict parsing allows no padding after a closing quote
        text = re.sub(f'" +(?=[\n{re.escape(delimiter)}]|$)', '"', text)
    lines = (line + "\n" for line in text.split("\n"))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    # Stripping every cell of a wide table is slow, and most files have nothing to strip.
    padded = not text.isascii() or any(blank in text for blank in ' "\t' if blank != delimiter)
    rows, line = [], 1
    try:
        for cells in reader:
            if any(cells := list(map(str.strip, cells)) if padded else cells):
                rows.append(TextRow(line, cells))
            if reader.line_num > line:  # two stray quotes would swallow the rows between them
                notes.add("joined by a quoted line break", f"lines {line}-{reader.line_num}")
            line = reader.line_num + 1
    except csv.Error as error:
        raise TableError(
            f"line {line} cannot be split ({error}); close its quotes and double any quote inside a cell"
        ) from None
    return rows

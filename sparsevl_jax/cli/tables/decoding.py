"""From the bytes of a text file to its characters."""

import codecs
import re

from .messages import Notes, TableError, quoted

_MARKS = {  # UTF-32's little-endian mark starts with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 932, 936, 949, 950)]
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"%PDF": "a PDF",
    b"PAR1\x15": "Parquet",
}


def decode(data: bytes, encoding: str | None, target: str, notes: Notes) -> str:
    """The text of a file, with Unix line ends and no byte-order mark."""
    for signature, kind in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise TableError(f"the file is {kind}; save the table as plain CSV or .xlsx")
    encoding = encoding or _detect(data, target, notes)
    try:
        text = data.decode(encoding)
    except LookupError:
        raise TableError(f"unknown --encoding {quoted(encoding)}; try utf-8, utf-16 or cp1252") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise TableError(
            f"line {line}: byte 0x{data[error.start]:02x} is not {encoding}; retype that character "
            "or pass the right --encoding"
        ) from None
    # Files joined end to end have marks in the middle, and DOS programs pad the end.
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise TableError(
            f"line {line} has a zero byte, so the file is not {encoding} text; save it as CSV or .xlsx, "
            "or pass --encoding"
        )
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text


def _detect(data: bytes, target: str, notes: Notes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # In UTF-16 every digit and delimiter has a zero byte, always on the same side.
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 8:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
        notes.add(f"read the text as {encoding}")
        return encoding
    if data.isascii():
        return "utf-8"
    # Mostly valid UTF-8 is damaged UTF-8: a code page would garble all of it to accept one stray byte.
    text = data.decode("utf-8", "surrogateescape")
    invalid = len(re.findall("[\udc80-\udcff]", text))
    valid = len(text) - len(text.encode("ascii", "ignore")) - invalid
    return "utf-8" if not invalid or valid > 2 * invalid else _guess_code_page(data, target, notes)


def _guess_code_page(data: bytes, target: str, notes: Notes) -> str:
    """A wrong guess garbles names and labels but no digit, so it earns a note rather than an error."""
    from charset_normalizer import from_bytes

    # Numbers would swamp the statistics of the few words that tell code pages apart.
    cells = list(dict.fromkeys(cell for cell in re.split(rb'[\t\r\n,;"]', data) if not cell.isascii()))
    sample = b" ".join(cells)
    pages = [page for page in _CODE_PAGES if _decodes(data, page)]
    if not pages:
        raise TableError("the file is neither Unicode nor in a Windows code page; pass --encoding")
    pages = [page for page in pages if target.casefold() in data.decode(page).casefold()] or pages
    page = pages[0]
    # Western text, whose accents stand among plain letters, is too often mistaken by the detector.
    if page != "cp1252" or re.search(rb"[\x80-\xff]{3}|[\x80-\x9f][\x80-\xff]", sample):
        match = from_bytes(sample, cp_isolation=pages).best()
        page = match.encoding if match else page
    example = quoted(cells[0].decode(page, "replace"))
    notes.add(f"guessed the encoding {page}; if {example} looks wrong, pass --encoding")
    return page


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True

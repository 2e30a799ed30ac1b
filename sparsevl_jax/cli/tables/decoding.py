"""From the bytes of a text file to its characters."""

import math
import re

from .messages import Notes, TableError, quoted

_UNICODE = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 932, 936, 949, 950)]
# The library rates how messy each decoded text looks. At its default limit it would refuse a table of prices.
_MESS_OF_PROSE, _MESS_OF_A_TABLE = 0.2, 2.0
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"%PDF": "a PDF",
    b"PAR1\x15": "Parquet",
}


def decode(data: bytes, encoding: str | None, notes: Notes) -> str:
    """The text of a file, with Unix line ends and no byte-order mark."""
    for signature, kind in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise TableError(f"the file is {kind}; save the table as plain CSV or .xlsx")
    encoding = encoding or _guess(data, notes)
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


def _guess(data: bytes, notes: Notes) -> str:
    """A wrong code page garbles names and labels but no digit, so a guess earns a note rather than an error."""
    from charset_normalizer import from_bytes

    matches = from_bytes(data, cp_isolation=_UNICODE + _CODE_PAGES, threshold=_MESS_OF_A_TABLE)
    if (best := matches.best()) is None:
        raise TableError("the file is neither Unicode nor in a Windows code page; pass --encoding")
    mess = {name: match.chaos for match in matches for name in match.could_be_from_charset}
    if best.bom:
        return best.encoding
    if "ascii" in mess or "utf_8" in mess:
        return "utf-8"
    # Its first choice garbles short Western headers.
    is_western = mess.get("cp1252", math.inf) < best.chaos + _MESS_OF_PROSE
    encoding = "cp1252" if is_western else best.encoding.replace("_", "-")
    example = re.search(r'[^\t\r\n,;"]*[^\x00-\x7f][^\t\r\n,;"]*', data.decode(encoding))
    advice = f"; if {quoted(example[0])} looks wrong, pass --encoding" if example else ""
    notes.add(f"guessed the encoding {encoding}{advice}")
    return encoding

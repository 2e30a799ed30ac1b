"""Column names: cleaning them, keeping them distinct and finding the ones that the user typed."""

import difflib
import unicodedata
from collections.abc import Iterable, Sequence

from .messages import Notes, TableError, listed, quoted

# Full-width forms and invisible marks. NFKC would cover the former, but also turn 10² into 102.
_PLAIN = {code + 0xFEE0: code for code in range(0x21, 0x7F)} | dict.fromkeys([0x200B, 0x200E, 0x200F])


def tidy(text: str) -> str:
    """The text without differences of spacing or of Unicode form."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_PLAIN)
    return " ".join(text.split())


def folded(text: str) -> str:
    return tidy(text).casefold()


def distinct(names: Sequence[str], notes: Notes) -> list[str]:
    """The names, with ``a``, ``a`` turned into ``a``, ``a (2)``."""
    taken = set(names)
    copies: dict[str, int] = {}
    result = []
    for name in names:
        new = name
        while name in copies and new in taken:
            copies[name] += 1
            new = f"{name} ({copies[name]})"
        copies.setdefault(name, 1)
        taken.add(new)
        result.append(new)
        if new != name:
            notes.add("renamed repeated names", quoted(new))
    return result


def find_target(names: Sequence[str], target: str, line: int) -> int:
    found = _require(names, target, "--target", line)
    if len(found) > 1:
        positions = listed([index + 1 for index in found], str)
        raise TableError(f"line {line}: columns {positions} are each named {quoted(target)}; rename all but one")
    return found[0]


def find_excluded(names: Sequence[str], items: Iterable[str], line: int) -> set[int]:
    """Positions of the named columns. An item that is no name itself is a comma-separated list."""
    found = set()
    for item in items:
        for name in [item] if _matches(names, item) else filter(str.strip, item.split(",")):
            found.update(_require(names, name, "--exclude", line))
    return found


def _matches(names: Sequence[str], wanted: str) -> list[int]:
    exact, loose = tidy(wanted), folded(wanted)
    return [i for i, name in enumerate(names) if name == exact] or [
        i for i, name in enumerate(names) if name.casefold() == loose
    ]


def _require(names: Sequence[str], wanted: str, flag: str, line: int) -> list[int]:
    found = _matches(names, wanted)
    spellings = sorted({names[index] for index in found})
    if len(spellings) > 1:
        raise TableError(f"{flag} {quoted(wanted)} could be {listed(spellings)}; match the letter case")
    if found:
        return found
    loose, by_folded = folded(wanted), {name.casefold(): name for name in names}
    close = difflib.get_close_matches(loose, by_folded, 1) or [key for key in by_folded if loose in key]
    fix = f"did you mean {quoted(by_folded[close[0]])}?" if close else f"choose among {listed(names, limit=12)}"
    raise TableError(f"{flag} {quoted(wanted)} is not in the header on line {line}; {fix}")

"""The reader's error, and how errors and notes quote a file while staying on one short line."""

from collections.abc import Callable, Sequence
from typing import Any


class TableError(ValueError):
    """A table cannot be read without a risky guess. The message is one line with the cause and the fix."""

    def __init__(self, message: str) -> None:
        super().__init__(" ".join(message.splitlines()))


def quoted(text: str, limit: int = 50) -> str:
    # repr escapes the line breaks and terminal controls that a cell may hold.
    return repr(text if len(text) <= limit else text[: limit - 3] + "...")


def listed(items: Sequence[Any], show: Callable[[Any], str] = quoted, limit: int = 6) -> str:
    shown = ", ".join(map(show, items[:limit]))
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit:,} more"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


class Notes:
    """What was guessed, dropped or recoded. Items that share a remark share a line."""

    def __init__(self) -> None:
        self._items: dict[str, list[str]] = {}

    def add(self, remark: str, *items: str) -> None:
        self._items.setdefault(remark, []).extend(items)

    def lines(self) -> list[str]:
        return [f"{remark}: {listed(items, str)}" if items else remark for remark, items in self._items.items()]

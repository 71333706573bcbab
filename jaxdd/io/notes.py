"""Notes on what was assumed or ignored in a file.

Commands print every note. In Python, the notes with `warns` set become a warning.
"""

import warnings
from collections.abc import Iterable, Sequence
from typing import NamedTuple

_MOST_LISTED = 10


class Note(NamedTuple):
    text: str
    warns: bool = True

    def about(self, name: object) -> "Note":
        return self._replace(text=f"{name}: {self.text}")


def convention(text: str) -> Note:
    """Return a note without a warning, for what the format documents or the user asked for."""
    return Note(text, warns=False)


def warn_caller(notes: Iterable[Note]) -> None:
    """Issue the notes that warn as one warning, at the line that called the public function."""
    if texts := [f"{note.text}." for note in notes if note.warns]:
        warnings.warn(listed(texts, "\n"), stacklevel=3)


def listed(items: Sequence[object], separator: str = ", ") -> str:
    more = [f"and {len(items) - _MOST_LISTED} more"] if len(items) > _MOST_LISTED else []
    return separator.join([*map(str, items[:_MOST_LISTED]), *more])

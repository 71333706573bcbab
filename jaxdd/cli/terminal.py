"""ASCII spellings for symbols that the output's encoding lacks, as in a redirect on Windows."""

import codecs
import io
import sys
import unicodedata

_HANDLER = "jaxdd.spell"
_SPELLINGS = {
    **{"σ": "sigma_", "√": "sqrt ", "…": "...", "×": "x", "±": "+-", "°": "deg", "·": "*"},
    **{"µ": "u", "μ": "u", "Å": "angstrom", "²": "^2", "³": "^3", "≥": ">=", "≤": "<="},
    **dict.fromkeys("−–—", "-"),
    **dict.fromkeys("‘’", "'"),
}
_DRAWN = {"BOX": "-", "BRAILLE": "*"}  # the bar and the spinner of a progress display


def spell_out_missing_signs() -> None:
    codecs.register_error(_HANDLER, _spelled)
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)


def _spelled(error: UnicodeError) -> tuple[str | bytes, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    sign = error.object[error.start]
    if "\udc80" <= sign <= "\udcff" and not error.encoding.startswith(("utf-16", "utf-32")):
        return bytes([ord(sign) - 0xDC00]), error.start + 1  # a byte of a file's name, as it was
    words = unicodedata.name(sign, "?").split()
    spelling = _SPELLINGS.get(sign) or _DRAWN.get(words[0])
    if spelling is None and words[0] == "GREEK":
        spelling = words[-1].lower()
    return spelling or sign.encode("ascii", "backslashreplace").decode(), error.start + 1

"""Readable text on an output that has no Greek, such as a pipe under Windows' code pages."""

import codecs
import io
import sys
import unicodedata
from typing import Any

HANDLER = "robust.spell"
_SPELLED = {
    "−": "-",
    "∞": "inf",
    "→": "->",
    "≤": "<=",
    "≥": ">=",
    "×": "x",
    "±": "+/-",
    "°": "deg",
    "⁻": "^-",
}
_SPELLED |= {"‖": "|", "·": "*", "\N{COMBINING MACRON}": "_max"}


def _spelled(character: str) -> str:
    name = unicodedata.name(character, "")
    if name.startswith("GREEK") and " LETTER " in name:
        letter = name.split(" LETTER ")[1].split()[0]
        return letter.lower() if "SMALL" in name else letter.capitalize()
    if name.startswith("BOX DRAWINGS"):
        return "-"
    return _SPELLED.get(character) or character.encode("ascii", "backslashreplace").decode()


def _spell(error: Any) -> tuple[str, int]:
    return "".join(map(_spelled, error.object[error.start : error.end])), error.end


def as_printed(text: str) -> str:
    """Return the text with what standard output lacks spelled out, so that its width is known."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, HANDLER).decode(encoding)


def spell_out_on_narrow_streams() -> None:
    """Print "mu" where printing μ would raise, or give an escape. Streams that can write it are left alone."""
    for stream in (sys.stdout, sys.stderr):
        narrow = isinstance(stream, io.TextIOWrapper) and not stream.encoding.lower().startswith("utf")
        if (
            narrow
            and stream.errors in ("strict", "surrogateescape", "backslashreplace")
            and not stream.closed
        ):
            stream.reconfigure(errors=HANDLER)  # type: ignore[union-attr]


codecs.register_error(HANDLER, _spell)

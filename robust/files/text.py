"""Read a user's file, whatever saved it."""

import difflib
import math
import os
import warnings
import zipfile
from pathlib import Path

from charset_normalizer import from_bytes

from robust._support.errors import RobustError

SIMILAR = 0.7  # difflib's ratio, from 0 to 1, at which another file's name is worth suggesting
UNICODE = ["utf_8", "utf_16", "utf_32", "utf_16_le", "utf_16_be"]


class GuessWarning(UserWarning):
    """A file did not say how it is to be read, and the usual way was taken."""


def checked_path(path: str | os.PathLike[str], max_bytes: int) -> Path:
    """Return the path of an ordinary file that is not too large."""
    try:
        file = Path(path)
        if not file.exists():
            stems = [other.stem for other in file.parent.glob("*") if other.suffix == file.suffix]
            nearest = difflib.get_close_matches(file.stem, stems, n=1, cutoff=SIMILAR)
            hint = f" Did you mean {nearest[0] + file.suffix!r}?" if nearest else ""
            raise RobustError(f"{file}: there is no such file.{hint}")
        if not file.is_file():
            raise RobustError(f"{file}: this is a folder or a device, not a file.")
        size = file.stat().st_size
    except RobustError:
        raise
    except (TypeError, ValueError, OSError) as error:
        cause = getattr(error, "strerror", None) or "it is not a path"
        raise RobustError(f"Cannot open {path!r}: {cause}.") from None
    if size > max_bytes:
        raise RobustError(
            f"{file}: at {size / 1e6:.0f} MB, it is over the limit of {max_bytes / 1e6:.0f} MB."
        )
    return file


def open_elsewhere(error: OSError) -> str:
    """Return advice to close the file elsewhere, if the error suggests that.

    Windows refuses a file that a spreadsheet has open, with the error for a lack of permission.
    """
    return (
        " If it is open elsewhere, as in Excel, close it there." if isinstance(error, PermissionError) else ""
    )


def unreadable(file: Path, error: OSError) -> RobustError:
    return RobustError(f"{file}: cannot read it: {error.strerror}.{open_elsewhere(error)}")


def read_bytes(file: Path) -> bytes:
    try:
        return file.read_bytes()
    except OSError as error:
        raise unreadable(file, error) from None


def check_unpacked_size(file: Path, max_bytes: int) -> None:
    with zipfile.ZipFile(file) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > max_bytes:
            raise RobustError(f"{file}: unpacked, it is over the limit of {max_bytes // 10**6} MB.")


def _plain_share(text: str) -> float:
    """Return the share of the text that is ASCII, apart from NUL.

    Models and records are mostly digits and signs, which tell the right reading better than any language does.
    """
    return (len(text.encode("ascii", "ignore")) - text.count("\0")) / len(text) if text else 1.0


def read_text(path: str | os.PathLike[str], max_bytes: int) -> str:
    """Return the file's text, with plain line ends. It is Unicode, or else in ROBUST_ENCODING or Windows-1252."""
    file, stated = checked_path(path, max_bytes), os.environ.get("ROBUST_ENCODING")
    data, allowed = read_bytes(file), [*UNICODE, stated or "cp1252"]
    matches = from_bytes(data, threshold=math.inf, cp_isolation=allowed, preemptive_behaviour=False)
    readings = (
        (data.decode(name).lstrip("\ufeff"), name) for x in matches for name in x.could_be_from_charset
    )
    text, encoding = max(readings, key=lambda reading: _plain_share(reading[0]), default=("\0", ""))
    advice = "Save it as UTF-8, or name its code page, as in ROBUST_ENCODING=cp1251."
    if "\0" in text or _plain_share(text) == 0:
        raise RobustError(
            f"{file}: this is not a text file in Unicode or {stated or 'Windows-1252'}. {advice}"
        )
    if encoding not in UNICODE and not (stated or text.isascii()):
        message = f"{file} is not UTF-8, so it was read as Windows-1252. Do names look wrong? {advice}"
        warnings.warn(message, GuessWarning, stacklevel=2)
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")

"""Read a user's file, whatever saved it."""

import codecs
import difflib
import os
import re
import warnings
import zipfile
from pathlib import Path

from robust._support.errors import RobustError

SIMILAR = 0.7  # difflib's ratio, from 0 to 1, at which another file's name is worth suggesting
SNIFFED = 400  # bytes that are enough to tell UTF-16 by its zeros

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class GuessWarning(UserWarning):
    """A file did not say how it is to be read, and the usual way was taken."""


def checked_path(path: str | os.PathLike[str], max_bytes: int) -> Path:
    """The path of an ordinary file that is not too large."""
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
    """Windows refuses a file that a spreadsheet has open, with the error for a lack of permission."""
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


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # In UTF-16, every other byte of Latin text is zero. Half that many zeros are taken as the sign.
    start = data[:SNIFFED]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) // 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _from_code_page(data: bytes, where: str) -> str:
    """Western text has its accented letters one or two at a time. Anything else is not guessed at."""
    stated = os.environ.get("ROBUST_ENCODING")
    # The second pattern is valid UTF-8, which shows a damaged file rather than another encoding.
    western = not re.search(rb"[\x80-\xff]{3}|[\xc2\xc3][\x80-\xbf]|\x00", data)
    try:
        if stated or western:
            text = data.decode(stated or "cp1252")
            if not stated:
                message = f"{where}, so it was read as Windows-1252. If names look wrong, save it as UTF-8."
                warnings.warn(message, GuessWarning, stacklevel=3)
            return text
    except (UnicodeDecodeError, LookupError):
        where += f" or {stated or 'Windows-1252'}"
    raise RobustError(f"{where}. Save it as UTF-8, or name its code page, as in ROBUST_ENCODING=cp1251.")


def read_text(path: str | os.PathLike[str], max_bytes: int) -> str:
    """The file's text, with plain line ends."""
    file = checked_path(path, max_bytes)
    data = read_bytes(file)
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = len(data[: error.start + 1].splitlines())
        where = f"{file}: line {line} is not {encoding.upper()}"
        text = _from_code_page(data, where)
    if "\0" in text:
        raise RobustError(f"{file}: this is not a text file.")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").removesuffix("\x1a")

"""Safe output: whole files or none, and text that stays text in a spreadsheet."""

from __future__ import annotations

import contextlib
import os
import re
import secrets
import shutil
from pathlib import Path

import pandas as pd

from jaxband._errors import DataError

# A spreadsheet that splits on semicolons or tabs starts a cell after them too.
_FORMULA = re.compile(r"""(^|[;\t\r\n])(?=[\s'"]*[=+\-@])""")
_ESCAPED = re.compile(r"""(^|[;\t\r\n])'(?=[\s'"]*[=+\-@])""")
_NUMBER = re.compile(r"[+-]?\d+\.?\d*")


def write_bytes(path: str | os.PathLike[str], content: bytes) -> None:
    """Write a file by way of a temporary one, so that a failure leaves the old one whole."""
    try:
        if os.path.exists(path) and not os.path.isfile(path):
            Path(path).expanduser().write_bytes(content)  # A pipe cannot be swapped for a file.
        else:
            _replace(Path(os.path.realpath(os.path.expanduser(path))), content)
    except (OSError, ValueError) as error:
        raise DataError(
            f"{path} could not be written: {getattr(error, 'strerror', None) or error}. Check that "
            "its folder exists and has room, and that no other program has the file open."
        ) from None


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """`write_bytes` for text, as UTF-8."""
    write_bytes(path, text.encode("utf-8", errors="backslashreplace"))


def csv_text(frame: pd.DataFrame, *, delimiter: str = ",") -> str:
    """A table as CSV, with an apostrophe before text that a spreadsheet would take as a formula."""
    safe = frame.rename(columns=_escape)
    for position, dtype in enumerate(frame.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            cells = [_escape(cell) for cell in frame.iloc[:, position]]
            safe.isetitem(position, pd.array(cells, dtype=object))
    return safe.to_csv(index=False, sep=delimiter, lineterminator="\n")


def unescape(text: str) -> str:
    """Undo the apostrophes of `csv_text`."""
    return _ESCAPED.sub(r"\1", text) if "'" in text else text


def _escape(cell: object) -> object:
    if isinstance(cell, str) and not _NUMBER.fullmatch(cell):
        return _FORMULA.sub(r"\1'", cell.replace("\r\n", "\n").replace("\r", "\n"))
    return cell


def _replace(target: Path, content: bytes) -> None:
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError("it is read-only")
    scratch = target.with_name(f".jaxband-{secrets.token_hex(6)}.tmp")
    try:
        with scratch.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        os.replace(scratch, target)
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()

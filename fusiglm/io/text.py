"""Text files as editors and spreadsheets save them, and files that appear whole or not at all."""

import codecs
import json
import os
import unicodedata
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

from fusiglm.core import limits
from fusiglm.core.errors import InputError, notify

PathLike: TypeAlias = str | os.PathLike[str]
PARTIAL = ".fusiglm-partial"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def absolute(path: PathLike) -> Path:
    """Return an absolute path without following links: a link's neighbours are its sidecars."""
    return Path(os.path.abspath(path))


def file_size(path: Path) -> int:
    """Return the size of a file that must exist and hold something."""
    try:
        size = path.stat().st_size
    except (OSError, ValueError) as error:
        cause = "does not exist" if isinstance(error, FileNotFoundError) else "cannot be opened"
        raise InputError(f"{path}: the file {cause}. Check the path.") from None
    if not size and not path.is_dir():
        raise InputError(f"{path}: the file is empty. Copy or export it again.")
    return size


def read_bytes(path: Path, most: int) -> bytes:
    if (size := file_size(path)) > most:
        raise InputError(
            f"{path}: at {size / 2**20:.0f} MB the file is over the limit of {most // 2**20} MB "
            "for its kind. Check that it is the right file."
        )
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None


def normalised(text: str) -> str:
    """Make names that look the same be the same, or one condition would become two."""
    return unicodedata.normalize("NFC", text.replace("\u00a0", " ").replace("\u202f", " "))


def decode(raw: bytes, path: Path) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw[:200].count(0) > len(raw[:200]) / 4:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    for candidate in (encoding, "cp1252") if encoding == "utf-8" else (encoding,):
        try:
            text = raw.decode(candidate)
        except UnicodeDecodeError:
            continue
        if "\0" in text:
            break
        if candidate == "cp1252":
            notify(f"{path.name} is not UTF-8, and was read as Windows-1252.")
        if "\r" in text:
            text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
        return normalised(text.lstrip("\ufeff").rstrip("\x1a"))
    raise InputError(f"{path}: this is not a text file in a known encoding. Save it as UTF-8.")


def read_text(path: Path, most: int = limits.TEXT_BYTES) -> str:
    return decode(read_bytes(path, most), path)


def read_json(path: Path, most: int = limits.TEXT_BYTES) -> dict[str, Any]:
    text = read_text(path, most)
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: this is not valid JSON ({error}). Correct it.") from None
    if not isinstance(content, dict):
        raise InputError(f"{path}: the JSON must be an object, in braces. Correct it.")
    return content


def json_bytes(content: Any) -> bytes:
    return (json.dumps(content, indent=1) + "\n").encode()


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path that takes the place of `path` once it is complete."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{zlib.crc32(os.fsencode(path.name)):x}.{os.getpid()}{PARTIAL}")
    try:
        yield partial
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def write_atomically(path: Path, content: bytes) -> Path:
    with replacing(path) as partial:
        partial.write_bytes(content)
    return path


def check_format(path: Path, found: dict[str, Any], kind: str, newest: int) -> None:
    """Refuse a stored file of another kind, or from a later release."""
    version = found.get("format_version")
    if found.get("format") != f"fusiglm-{kind}" or not isinstance(version, int):
        raise InputError(f"{path}: this is not a fusiglm {kind} file. Check the path.")
    if version > newest:
        raise InputError(
            f"{path}: its format_version is {version}, but this fusiglm reads up to {newest}. "
            "Upgrade fusiglm."
        )

"""Opening the user's files: naming what is wrong with one, and decoding text."""

import codecs
import os
import re
from pathlib import Path

from frugal_cli.runtime import limits
from frugal_cli.runtime.errors import InputError

_LFS_POINTER = b"version https://git-lfs"
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def require_file(path: Path) -> bytes:
    """The file's first bytes, after refusing dead links, empty files, and LFS or annex pointers."""
    try:
        if path.is_symlink() and not path.exists():
            target = path.readlink()
            if "annex" in target.as_posix():
                raise InputError(f"{path} is a dead link to git-annex content. Fetch it with `datalad get`.")
            raise InputError(f"{path} is a dead link to {target}. Restore that file or correct the link.")
        if not os.path.lexists(path):
            raise InputError(
                f"{path} does not exist. Check the path; in a table it is relative to the table."
            )
        if not path.is_file():
            kind = "a folder" if path.is_dir() else "a pipe or a device"
            raise InputError(f"{path} is {kind}. Give a file.")
        with path.open("rb") as file:
            head = file.read(256)
    except OSError as error:
        raise InputError(
            f"{path} cannot be read: {error.strerror}. Check its path and permissions."
        ) from None
    if not head:
        raise InputError(f"{path} is empty. Copy or make it again.")
    if head.startswith(_LFS_POINTER):
        raise InputError(f"{path} is a Git LFS pointer, not the data. Fetch it with `git lfs pull`.")
    if head.lstrip(b"./").startswith((b"annex/objects/", b"git/annex/objects/")):
        raise InputError(f"{path} is a git-annex pointer, not the data. Fetch it with `datalad get`.")
    return head


def _encodings(raw: bytes) -> tuple[str, ...]:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return (encoding,)
    even, odd = raw[:200:2].count(0), raw[1:200:2].count(0)
    if max(even, odd) > len(raw[:200]) / 4:
        return ("utf-16-le" if odd > even else "utf-16-be",)
    # UTF-8 letters beside a stray byte would all come out garbled as Windows-1252.
    return ("utf-8",) if re.search(rb"\xc3[\x80-\xbf]", raw) else ("utf-8", "cp1252")


def read_text(path: Path) -> str:
    """Text in UTF-8, UTF-16, UTF-32 or Windows-1252, with every kind of line ending as a newline."""
    require_file(path)
    limits.require_within(path, path.stat().st_size, limits.TABLE_BYTES, "bytes of text")
    raw = path.read_bytes()
    for encoding in _encodings(raw):
        try:
            text = raw.decode(encoding)
        except UnicodeError:
            continue
        if "\0" not in text:
            return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")
    raise InputError(
        f"{path} is not text in just one of UTF-8, UTF-16 or Windows-1252. Save it again as UTF-8."
    )

"""Which files of a folder frugal wrote, so that it replaces or removes no others."""

import os
import zlib
from collections.abc import Container, Iterable, Mapping
from itertools import count
from pathlib import Path

from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.files import read_own_json, write_json
from frugal_cli.runtime.messages import warn

# In place of a checksum: frugal's as it is now; frugal's but changed; perhaps an earlier release's.
OWN, EDITED, UNSURE = "own", "edited", "unsure"


def _checksum(path: Path) -> str | None:
    crc = 0
    try:
        with path.open("rb") as file:
            while block := file.read(1 << 18):
                crc = zlib.crc32(block, crc)
    except OSError:
        return None
    return f"{crc:08x}"


class Inventory:
    """The names of frugal's files in `folder`, with their checksums. Use it under the folder's lock.

    A name is entered before its file is written, so that a killed run leaves no file unaccounted for.
    """

    def __init__(self, folder: Path, record: Path) -> None:
        self.folder, self.record = folder, record
        self._entries: dict[str, str] = read_own_json(record)

    def enter(self, entries: Mapping[str, str]) -> None:
        self._entries |= entries
        write_json(self.record, self._entries)

    def require_free(self, name: str) -> None:
        if name not in self._entries and os.path.lexists(self.folder / name):
            raise InputError(
                f"{self.folder / name} was not written by frugal, and would be overwritten. Move it, or "
                "choose another --out."
            )

    def claim(self, name: str) -> None:
        """Call this before writing a file."""
        self.require_free(name)
        self._keep_if_changed(name)
        self.enter({name: OWN})

    def seal(self, names: Iterable[str]) -> None:
        """Call this after writing them, so that a later edit is noticed."""
        self.enter({name: _checksum(self.folder / name) or OWN for name in names})

    def remove_all(self, *, but: Container[str] = ()) -> None:
        outdated = [name for name, entry in self._entries.items() if name not in but and entry != UNSURE]
        for name in outdated:
            if ".." not in Path(name).parts and not Path(name).anchor:
                self._keep_if_changed(name)
                (self.folder / name).unlink(missing_ok=True)
            del self._entries[name]
        if outdated:
            self.enter({})

    def _keep_if_changed(self, name: str) -> None:
        path, entry = self.folder / name, self._entries.get(name, OWN)
        if entry == OWN or _checksum(path) in (entry, None):
            return
        places = (self.record.parent / "kept" / f"{number}-{path.name}" for number in count(1))
        kept = next(place for place in places if not os.path.lexists(place))
        kept.parent.mkdir(exist_ok=True)
        path.rename(kept)
        warn("file-kept", f"{path} may hold changes of yours, so it is kept as {kept}.")

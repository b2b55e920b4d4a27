"""Subject IDs: text, matched with or without the `sub-` prefix, and made safe as folder names."""

import hashlib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

from frugal_cli.runtime.errors import InputError, listing

_LONGEST_NAME = 100
_OUTPUT_SUFFIXES = (".json", ".tsv", ".html")


class RepeatedIdError(InputError):
    pass


def id_key(identifier: str) -> str:
    return unicodedata.normalize("NFC", identifier).casefold().removeprefix("sub-")


def person_of(identifier: str) -> str:
    """The ID less its BIDS session: sub-01_ses-2 is a scan of sub-01."""
    return identifier.partition("_ses-")[0] or identifier


def session_of(identifier: str) -> str | None:
    return identifier.partition("_ses-")[2] or None


def person_key(identifier: str) -> str:
    return id_key(person_of(identifier))


def repeated_among(ids: Sequence[str]) -> list[str]:
    """Each spelling of the IDs that occur more than once."""
    counts = Counter(map(id_key, ids))
    return list(dict.fromkeys(name for name in ids if counts[id_key(name)] > 1))


def scanned_again(ids: Iterable[str]) -> list[str]:
    """The people who have several of these IDs."""
    return repeated_among(list(map(person_of, ids)))


def require_distinct(ids: Sequence[str], source: object) -> None:
    if repeated := repeated_among(ids):
        raise RepeatedIdError(
            f"{source}: these IDs are repeated: {listing(repeated)}. Give each subject one row."
        )


def match_ids(
    wanted: Sequence[str], available: Sequence[str], *, wanted_in: object, source: object
) -> list[int]:
    """The position in `available` (the IDs of `source`) of each wanted ID."""
    positions = {id_key(name): position for position, name in enumerate(available)}
    if unmatched := [name for name in wanted if id_key(name) not in positions]:
        raise InputError(
            f"These IDs of {wanted_in} are not in {source}: {listing(unmatched)}. "
            f"Its IDs are: {listing(available)}. Make the two agree; leading zeros count."
        )
    return [positions[id_key(name)] for name in wanted]


def as_listed(names: Iterable[str], listed: Iterable[str]) -> list[str | None]:
    """The longest listed ID that starts each name: sub-01_T1w.nii belongs to sub-01. None where none does."""
    spellings = {id_key(name): name for name in listed}

    def owner(name: str) -> str | None:
        ends = [len(name), *(match.start() for match in reversed(list(re.finditer(r"[_. ]", name))))]
        return next((spellings[key] for end in ends if (key := id_key(name[:end])) in spellings), None)

    return list(map(owner, names))


def labelled(
    labels: Sequence[str],
    ids: Sequence[str],
    source: object,
    option: str = "--participant-label",
    people: Sequence[str] | None = None,
) -> list[int]:
    """The positions of the IDs that the option names. A person stands for all their sessions."""
    rows = list(zip(people or ids, map(person_of, ids), ids, strict=True))
    match_ids(
        labels, list(dict.fromkeys(name for row in rows for name in row)), wanted_in=option, source=source
    )
    keys = set(map(id_key, labels))
    return [position for position, row in enumerate(rows) if keys.intersection(map(id_key, row))]


def safe_name(text: str) -> str:
    """A file name for an ID or a group: itself if harmless, else cleaned, with a digest to keep it apart."""
    cleaned = re.sub(r"[^\w .+-]|^[. ]+|[. ]+$|\.\.+", "_", text)
    if cleaned == text and 0 < len(text.encode()) <= _LONGEST_NAME and not text.endswith(_OUTPUT_SUFFIXES):
        return text
    return f"{cleaned[:25]}-{hashlib.sha256(text.encode()).hexdigest()[:8]}"

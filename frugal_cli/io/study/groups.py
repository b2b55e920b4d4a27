"""Groups of subjects, read from a column of a table."""

import difflib
import re
from collections.abc import Mapping, Sequence

from frugal_cli.io.formats.numbers import label_key
from frugal_cli.io.formats.tables import Table
from frugal_cli.io.study.identifiers import scanned_again
from frugal_cli.runtime.errors import InputError, listing
from frugal_cli.runtime.messages import log, warn

CONTROL_NAMES = ("control", "controls", "con", "ctl", "ctrl", "hc", "nc", "cn", "healthy", "normal")
# Signs and decimal points tell categories apart, as in APOE4+ or 1.5T.
_STRAY_MARKS = re.compile(r"""[.,;:'"`?*_]+$|^[.,;:'"`_]+(?!\d)|(?<=[^\W\d])[\s_.-]+(?=[^\W\d])|\s""")
_FEW_CATEGORIES, _RARER = 50, 3


def group_key(name: str) -> str:
    return label_key(name)


def _subject_names(table: Table) -> list[str]:
    return table.cells(table.id_column) if table.id_column else [f"line {line}" for line in table.lines]


def _nearly_the_same(first: str, second: str, least: float = 0.8) -> bool:
    """Whether one looks like a typo of the other: `pateint` of `patient`, but not `dose1` of `dose2`."""
    first, second = (re.sub(r"[\W_]", "", name[:100]).casefold() for name in (first, second))
    same_digits = re.findall(r"\d", first) == re.findall(r"\d", second)
    return same_digits and difflib.SequenceMatcher(None, first, second).ratio() >= least


def warn_of_slips(table: Table, column: str, *, of_names: bool = False) -> None:
    """Name the categories that look mistyped, each of which would be fitted as one of its own.

    Those are the ones that differ from a larger one only by stray marks, and rare ones that resemble a common
    one or have a single member. The names of people or families (`of_names`) are often rare and alike.
    """
    members: dict[str, list[str]] = {}
    for subject, cell in zip(_subject_names(table), table.text(column), strict=True):
        if cell is not None:
            members.setdefault(group_key(cell), []).append(subject)
    by_size = sorted(members, key=lambda name: (-len(members[name]), len(name)))
    few, plainest = not of_names and len(members) <= _FEW_CATEGORIES, dict[str, str]()
    are_large = few and bool(members) and len(members[by_size[(len(by_size) - 1) // 2]]) >= _RARER
    for name in by_size:
        meant, own = plainest.setdefault(_STRAY_MARKS.sub("", name), name), members[name]
        if meant == name and few:
            common = (other for other in by_size if len(members[other]) >= _RARER * len(own))
            meant = next((other for other in common if _may_stand_for(name, other)), name)
        if meant != name or (are_large and len(own) == 1):
            rival = f"is not counted as {meant!r}" if meant != name else "is a category of one"
            warn(
                "similar-groups",
                f"{table.path.name}: the {column} {name!r} ({listing(own)}) {rival}. "
                "If it is a slip, correct it.",
            )


def _may_stand_for(rare: str, common: str) -> bool:
    """Whether the category `rare` may be a typo or an abbreviation of `common`."""
    abbreviated = (common.startswith(rare) or rare.startswith(common)) and not re.search(r"\d", rare + common)
    return {rare, common} != {"male", "female"} and (abbreviated or _nearly_the_same(rare, common, 0.75))


def _report_other_groups(table: Table, groups: Mapping[str, list[int]], wanted: Sequence[str]) -> None:
    """Taking one group out of several is routine, so that alone is logged without a warning."""
    subjects, keys = _subject_names(table), set(map(group_key, wanted))
    others = []
    for name, rows in groups.items():
        if group_key(name) in keys:
            continue
        members = f"{name!r} ({listing(subjects[row] for row in rows)})"
        if meant := next((other for other in wanted if _nearly_the_same(name, other)), None):
            warn(
                "similar-groups",
                f"{table.path.name}: the group {members} is not counted as {meant!r}. "
                "If it is a slip, correct it.",
            )
        else:
            others.append(members)
    if others and len(wanted) > 1:
        warn("subjects-left-out", f"Left out, being in other groups of {table.path.name}: {listing(others)}.")
    elif others:
        log.info("Not in the group %s: %s", wanted[0], listing(others))


def read_groups(table: Table, column: str) -> dict[str, list[int]]:
    """Each group's rows, under its first spelling: `Control` and `control` are one group."""
    spellings: dict[str, str] = {}
    groups: dict[str, list[int]] = {}
    ungrouped = []
    names = _subject_names(table)
    for row, cell in enumerate(table.text(column)):
        if cell is None:
            ungrouped.append(names[row])
        else:
            groups.setdefault(spellings.setdefault(group_key(cell), cell), []).append(row)
    if ungrouped:
        warn("subjects-left-out", f"Left out, with no {column} in {table.path.name}: {listing(ungrouped)}.")
    return groups


def select_groups(
    table: Table, column: str, names: Sequence[str] | None, *, count: int | None = None, least: int = 1
) -> dict[str, list[int]]:
    """The rows of the named groups in the order named, or of all groups in alphabetical order.

    There must be `count` groups, if that is given, each of at least `least` subjects.
    """
    groups = read_groups(table, column)
    sizes = listing(f"{name} ({len(rows)})" for name, rows in groups.items())
    found = f"Column {column!r} of {table.path} has: {sizes}."
    by_key = {group_key(name): rows for name, rows in groups.items()}
    wanted = sorted(groups, key=str.casefold) if names is None else list(names)
    different = len(set(map(group_key, wanted)))
    if not wanted or different < len(wanted) or count not in (None, different):
        raise InputError(f"Name {count or 'one or more'} different group(s), not: {listing(wanted)}. {found}")
    for name in wanted:
        if group_key(name) not in by_key:
            raise InputError(f"There is no group {name!r}. {found} Name one of those.")
        if len(by_key[group_key(name)]) < least:
            raise InputError(f"Group {name!r} needs at least {least} subjects. {found}")
    if names is None:
        warn_of_slips(table, column)
    _report_other_groups(table, groups, wanted)
    return {name: by_key[group_key(name)] for name in wanted}


def require_independent(ids: Sequence[str], groups: Mapping[str, Sequence[int]], source: object) -> None:
    """Tests and classifiers assume independent subjects. Repeats within a group inflate significance."""
    for name, rows in groups.items():
        if again := scanned_again(ids[row] for row in rows):
            raise InputError(
                f"{source}: group {name} has several sessions of {listing(again)}, which would count as "
                "independent people. Keep one session for each."
            )
    if again := scanned_again(ids[row] for rows in groups.values() for row in rows):
        warn(
            "repeated-people",
            f"In more than one group, yet compared as independent people: {listing(again)}.",
        )

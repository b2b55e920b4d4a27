"""Telling a table's header and row names from its titles and its data."""

import itertools
import re
import unicodedata
from collections import Counter

from frugal_cli.io.formats.cells import Line
from frugal_cli.io.formats.numbers import NUMBER, are_numeric_labels, are_row_numbers, are_whole, is_value

ID_COLUMNS = (
    *("participant_id", "subject_id", "subject", "participant", "sub", "specimen", "id"),
    *("subj_id", "sub_id", "subj", "patient_id", "src_subject_id", "ptid", "rid", "eid", "record_id"),
)
_ROWS_TO_COMPARE = 20


def column_key(name: str) -> str:
    """Column names match whatever their case, spaces, hyphens and underscores."""
    return re.sub(r"[\s_-]+", "", unicodedata.normalize("NFKC", name)).casefold()


def has_id_column(header: list[str]) -> bool:
    return not set(map(column_key, ID_COLUMNS)).isdisjoint(map(column_key, header))


def are_names(cells: list[str]) -> bool:
    return len(set(cells)) == len(cells) and all(cells) and not any(map(NUMBER.fullmatch, cells))


def is_unnamed(name: str) -> bool:
    """Empty, or the placeholder that pandas or readr gives an unnamed column."""
    return not name or bool(re.fullmatch(r"Unnamed: \d+|\.\.\.1", name))


def count_filled(row: list[str]) -> int:
    return sum(map(bool, row))


def _starts_a_table(rows: list[list[str]]) -> bool:
    """Whether these are a row of words and a row with numbers."""
    return len(rows) == 2 and not any(map(is_value, rows[0])) and any(map(NUMBER.fullmatch, rows[1]))


def header_position(lines: list[Line]) -> int:
    """Titles and comments above the header fill fewer cells than the rows below them."""
    sample = [row for _, row in lines[:200]]
    usual = Counter(map(count_filled, sample[len(sample) // 2 :])).most_common(1)[0][0]
    for position, row in enumerate(sample[:20]):
        if count_filled(row) >= usual and has_id_column(row):
            return position
    for position, row in enumerate(sample):
        is_comment = row[0].startswith("#") and count_filled(row) != usual
        # A table with an unnamed index has a header that is one name short.
        names_all_but_index = count_filled(row) == usual - 1 and (usual > 2 or not row[0])
        if names_all_but_index and row[0] and _starts_a_table(sample[position + 1 : position + 3]):
            continue  # A title with a comma in it.
        numbers_with_gaps = len(row) >= usual and all(map(is_value, row))
        if not is_comment and (count_filled(row) >= usual or names_all_but_index or numbers_with_gaps):
            return position
    return 0


def _is_first_subject(row: list[str], below: list[list[str]]) -> bool:
    """Whether a row with words in it is like those below: words and numbers in the same columns."""
    numbers = [cell for cell in row if NUMBER.fullmatch(cell)]
    if not numbers or not row[0] or has_id_column(row) or not below:
        return False
    if list(map(is_value, row)) != list(map(is_value, below[0])):
        return False
    if not is_value(row[0]) and re.sub(r"\d+", "0", row[0]) == re.sub(r"\d+", "0", below[0][0]):
        return True
    if are_numeric_labels(numbers):
        # A header of atlas labels is sorted, or has non-integer data below it.
        values_below = [cell for cell in below[0] if NUMBER.fullmatch(cell)]
        return are_whole(values_below) and numbers != sorted(numbers, key=lambda cell: (len(cell), cell))
    # Frequencies and thresholds rise in even steps.
    values = [float(cell.replace(",", ".").replace("−", "-")) for cell in numbers]
    steps = [after - before for before, after in itertools.pairwise(values)]
    return not (len(steps) > 1 and 0 < 0.99 * max(steps) < min(steps))


def is_header(row: list[str], body: list[Line]) -> bool:
    below = [cells for _, cells in body[:_ROWS_TO_COMPARE]]
    if not all(map(is_value, row)):
        return not _is_first_subject(row, below)
    names = row if row[0] else row[1:]
    if not are_numeric_labels(names):
        return False
    indexed = not row[0] or all(len(cells) == len(row) + 1 for cells in below)
    if indexed and are_row_numbers(names):
        return True
    cells = [cell for cells in below for cell in cells[indexed:] if NUMBER.fullmatch(cell)]
    fractions = sum(not are_whole([cell.lstrip("-")]) for cell in cells)
    if indexed:
        index = [cells[0] for cells in below]
        return are_names(index) or are_numeric_labels(index)
    # pandas numbers unnamed columns from 0. Up to three other whole numbers may be a landmark.
    if names[0] == "0" and are_row_numbers(names):
        return fractions > 0
    return len(names) > 3 and fractions > 0.9 * len(cells)


def has_row_names(header: list[str], rows: list[list[str]], separator: str) -> bool:
    """R writes row names with no header cell. In a CSV, the extra cell may come from a decimal comma."""
    if not all(len(row) == len(header) + 1 and row[-1] for row in rows):
        return False
    first = [row[0] for row in rows]
    named = (are_names(first) or are_numeric_labels(first)) and not has_id_column(header)
    return (named and separator != ",") or (first[0] == "1" and are_row_numbers(first))

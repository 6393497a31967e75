"""A list of numbers in a text file, such as a train of flip angles: one row, or one column of a table."""

import csv
import math
import re
import unicodedata
from pathlib import Path

from ..checks import require_choice
from ..errors import InputError
from ..files.stored import read_text

_SOURCE = re.compile(r"(.*\.(?:txt|csv|tsv))(?::([^/\\]+))?", re.IGNORECASE)
_SPREADSHEET_ERROR = r"#(N/A|[A-Z/0]+[!?])"
# What stands for a number that is missing, and so is no title.
_GAP = re.compile(rf"[-+]?(nan|inf|infinity)|n/?a|null|none|[-?]+|{_SPREADSHEET_ERROR}", re.IGNORECASE)


def names_a_text_file(source: str) -> bool:
    return bool(_SOURCE.fullmatch(source))


def read_numbers(source: str) -> list[float]:
    """From "train.txt", or from the column with a name, as in "train.csv:flip". Titles are skipped."""
    found = _SOURCE.fullmatch(source)
    assert found is not None
    path, column = Path(found[1]).expanduser(), found[2]
    rows = _rows(path)
    first = _first_of_the_body([cells for _, cells in rows], column)
    if first is None:
        raise InputError(
            f"{path} holds no numbers in its first column. Write one on each line, such as 12.5, or name the "
            f"column, as in {path}:flip"
        )
    names, body = rows[first - 1][1] if first else [], rows[first:]
    if column is not None:
        require_choice(f"column of {path}", column, names)
        place = names.index(column)
        return [
            _number(path, line, cells[place] if len(cells) == len(names) else ",".join(cells))
            for line, cells in body
        ]
    if len(body) > 1 and (wide := next((row for row in body if len(row[1]) > 1), None)):
        remedy = (
            f"Name the column, as in {path}:{names[-1]}"
            if len(names) > 1
            else "Keep one column, with decimal points"
        )
        raise InputError(
            f"Line {wide[0]} of {path} has {len(wide[1])} values, where a list has one. {remedy}."
        )
    return [_number(path, line, cell) for line, cells in body for cell in cells]


def _rows(path: Path) -> list[tuple[int, list[str]]]:
    """Each line's number and its cells, without those that are empty."""
    text = unicodedata.normalize("NFKC", read_text(path)).replace("\N{MINUS SIGN}", "-")
    lines = [re.sub(rf"(^\s*%|(?!{_SPREADSHEET_ERROR})#).*", "", line) for line in text.split("\n")]
    # Where semicolons or tabs part the cells, a comma is a decimal one.
    separator = next((mark for mark in ";\t," if any(mark in line for line in lines)), " ")
    try:
        table = [
            [cell.strip() for cell in cells]
            for cells in csv.reader(lines, delimiter=separator, skipinitialspace=True)
        ]
    except csv.Error as error:
        raise InputError(f"{path} is no list of numbers ({error}). Write one on each line.") from error
    if gap := next((number for number, line in enumerate(lines, 1) if line.strip() == '""'), None):
        raise InputError(f"Line {gap} of {path} has an empty cell. Give its number, or delete the line.")
    for cells in table:
        while cells and not cells[-1]:
            cells.pop()
    rows = [(line, cells) for line, cells in enumerate(table, 1) if cells]
    margin = min((next(i for i, cell in enumerate(cells) if cell) for _, cells in rows), default=0)
    return [(line, cells[margin:]) for line, cells in rows]


def _first_of_the_body(rows: list[list[str]], column: str | None) -> int | None:
    if header := next((index for index, cells in enumerate(rows[:-1], 1) if column in cells), None):
        return header
    first = next((index for index, cells in enumerate(rows) if _is_numeric(cells)), None)
    # Between a header and its numbers, a word before a number is a slip and no title.
    if first and first > 1 and re.fullmatch(r"\S+ [-+]?\d[\d.,]*", " ".join(rows[first - 1])):
        return first - 1
    return first


def _is_numeric(cells: list[str]) -> bool:
    has_words = re.search(r"[a-df-z]{2}", "".join(cells), re.IGNORECASE)
    return bool(_GAP.fullmatch(cells[0]) or (re.match(r"[-+]?[.,]?\d", cells[0]) and not has_words))


def _number(path: Path, line: int, cell: str) -> float:
    try:
        value = float(cell.replace(",", "."))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"Line {line} of {path} has {cell!r}, which is no number. Write it like 12.5")
    return value

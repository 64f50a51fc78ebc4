"""Reading states from a .npy file, or from a table of text as people save it.

Lines above the data are skipped only if they cannot be a damaged row of it, and a number that can
be read in two ways is refused.
"""

import codecs
import csv
import math
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from tokenize import TokenError
from typing import NamedTuple

import numpy as np

from clebschjax.cli.columns import named_columns

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_WORD = re.compile(r"[^\W\d_]{3,}|[^\W\d_\x00-\x7f]{2,}")
# What programs write in place of a number, such as NA, or a spreadsheet's #DIV/0! and ####.
_PLACEHOLDER = r"#N/?[AVD]\b|#[A-Z/0]+[!?]|#+(?=[,;|\t]\s*[-+\d#])"
_MISSING = re.compile(rf"[+-]?(nan|inf|infinity|∞)|n/?a|null|none|true|false|{_PLACEHOLDER}", re.I)
_SUMMARY = re.compile(r"(grand |sub-?)?(total|sum|mean|average)s?:?", re.I)
_COMMENT = re.compile(rf"(^|\s)(?!{_PLACEHOLDER})#.*|^\s*(%|//|```|sep=).*")


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_states(path: Path, dim: int, labels: Sequence[str] = ()) -> np.ndarray:
    """Read one state from each row of a file, as a float64 array of shape (members, dim).

    The file is a .npy array or a table of text. A table may have a title, a header and comments
    after #. Commas, semicolons, bars, tabs or spaces separate its values, whose decimal mark is a
    point or a comma. Columns are taken by name, if the header has the labels or mu1 to mun. If not,
    they are read by position, without those of text. A first column with a blank name is an index,
    as pandas and R write it.

    Raises:
        ValueError: If the file holds anything else. The message names the line and the fix.
        OSError: If the file cannot be opened.
    """
    data = path.read_bytes()
    try:
        is_array = data.startswith(np.lib.format.MAGIC_PREFIX)
        return _read_array(path, dim) if is_array else _read_table(_decode(data), dim, labels)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _read_array(path: Path, dim: int) -> np.ndarray:
    try:
        # Mapping checks the size that the header claims before anything is allocated.
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError, SyntaxError, TypeError, TokenError) as error:
        raise ValueError(
            f"the array is damaged or holds objects ({error}). Save it again with np.save."
        ) from None
    if array.dtype.kind not in "fiu":
        raise ValueError(f"the array has dtype {array.dtype}. Save real numbers.")
    if array.ndim not in (1, 2) or array.shape[-1] != dim or not array.size:
        fix = "its transpose" if array.shape[:1] == (dim,) and array.size else "a state in each row"
        raise ValueError(f"the array has shape {array.shape}, not (members, {dim}). Save {fix}.")
    states = np.array(array, float, ndmin=2)
    if not np.isfinite(states).all():
        row, column = np.argwhere(~np.isfinite(states))[0]
        raise ValueError(
            f"entry [{row}, {column}] is {states[row, column]}. Make it finite, or drop the row."
        )
    return states


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = data.decode("utf-32", "replace")
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16", "replace")
    elif data.count(0) > len(data) / 4:  # Half the bytes of digits in UTF-16 are zero.
        big_endian = data[0::2].count(0) > data[1::2].count(0)
        text = data.decode("utf-16-be" if big_endian else "utf-16-le", "replace")
    else:
        try:
            text = data.decode()
        except UnicodeDecodeError:
            # Code pages agree on the characters of a number, and the rest is not used.
            text = data.decode("cp1252", "replace")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")) or "\0" in text:
        raise ValueError("this is neither text nor a .npy array. Save it as CSV, or with np.save.")
    return text.translate(str.maketrans("−", "-", "\ufeff\u200b\x1a"))


def _read_table(text: str, dim: int, labels: Sequence[str]) -> np.ndarray:
    written = re.split(r"\r\n|\r|\n", text)
    lines = [_COMMENT.sub("", line) for line in written]
    votes = Counter(filter(None, (_separator(line, dim) for line in lines[-1000:])))
    # A tie goes to the last line, which is data.
    separator = max(reversed(votes), key=votes.__getitem__, default=",")
    if separator == "\t":
        lines = _without_padding(lines)
    rows = [_Row(number, _split(line, separator)) for number, line in enumerate(lines, 1)]
    headings, rows = _parted([row for row in rows if any(row.cells)], dim)
    # NumPy writes its header as a comment.
    comments = [
        _Row(number, cells)
        for number, line in enumerate(written[: rows[0].line - 1], 1)
        for mark in dict.fromkeys([separator, ",", " "])
        if line.startswith("#") and len(cells := _split(line[1:], mark)) == len(rows[0].cells)
    ]
    columns = _by_name([*comments, *headings], rows, dim, labels, separator)
    columns = columns or _by_position(headings, rows, dim)
    _refuse_summary(rows[-1], len(rows))
    rows = [_state(row, columns, dim, len(rows)) for row in rows]
    _require_one_reading(rows, separator)
    return np.array([[_value(cell) for cell in row.cells] for row in rows])


def _separator(line: str, dim: int) -> str | None:
    """The separator that a line suggests, if it is mostly numbers or holds a state."""
    if words := len(_WORD.findall(line)):
        for separator in ";|\t, ":
            if sum(map(_is_number, _split(line, separator))) >= dim and separator in line:
                return separator
    if not re.search(r"(?<![\w.])\d", line) or words > 1:
        return None
    bare = re.sub(r'"[^"]*"', "0", line).strip()
    for separator in ";|":
        if separator in bare:
            return separator
    # A decimal comma has a digit after it, and no space before it.
    if re.search(r",(?!\d)|\s,", bare):
        return ","
    return "\t" if "\t" in bare else " " if len(bare.split()) > 1 else ","


def _without_padding(lines: list[str]) -> list[str]:
    """Several tabs are one, unless the line has as many as a header that has no such run."""
    single = [re.sub(r"\t\s*", "\t", line) for line in lines]
    headers = (x for x in lines[:100] if not any(map(_is_value, x.split("\t"))))
    exact = {x.count("\t") for x in headers if not re.search(r"\t\s", x)}
    return [x if x.count("\t") in exact else y for x, y in zip(lines, single, strict=True)]


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = " ".join(line.split())
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _parted(rows: list[_Row], dim: int) -> tuple[list[_Row], list[_Row]]:
    """The titles and headers, and the rows of data."""
    start = 0
    while start < len(rows) and _is_heading(rows, start, dim):
        start += 1
    if start == len(rows):
        raise ValueError(f"there are no rows of numbers. Write {dim} numbers on each line.")
    return rows[:start], rows[start:]


def _by_name(
    headings: list[_Row], rows: list[_Row], dim: int, labels: Sequence[str], separator: str
) -> list[int] | None:
    """The columns that the last header to name them all gives, if one does."""
    text = _columns_of_text(rows)
    for line, header in reversed(headings):
        skipped = [k for k, name in enumerate(header) if k in text or not name]
        try:
            columns = named_columns(header, dim, labels, skipped)
        except ValueError as error:
            raise ValueError(f"on line {line}, {error}") from None
        if columns is None:
            continue
        # Between spaces, a value that is missing lets those after it move up.
        least = max(k for k in range(len(header)) if k not in skipped or k in columns)
        for row in rows:
            is_short = separator in " \t" and len(row.cells) <= least
            if is_short or any(map(_is_number, row.cells[len(header) :])):
                raise ValueError(
                    f"line {row.line} has {len(row.cells)} value(s), but the header on line {line} "
                    f"names {len(header)}. Give each column one value, and put text in quotes. "
                    "With decimal commas, separate the values by semicolons."
                )
        return columns
    return None


def _by_position(headings: list[_Row], rows: list[_Row], dim: int) -> list[int]:
    """All columns but an index, those that are empty at the left, and those of text."""
    header = headings[-1].cells if headings else []
    if not header:
        _refuse_column_numbers(rows)
    first = int(len(header) > 1 and not header[0])
    margin = min(next((k for k, x in enumerate(cells[first:]) if x), 0) for _, cells in rows)
    columns = list(range(first + margin, max(len(cells) for _, cells in rows)))
    text = _columns_of_text(rows)
    numeric = [k for k in columns if k not in text]
    return numeric if len(numeric) >= dim else columns


def _columns_of_text(rows: list[_Row]) -> set[int]:
    """Those that have no number, and something that is not meant for one."""
    numeric, wordy = set(), set()
    for _, cells in rows:
        for k, cell in enumerate(cells):
            if k in numeric or _is_number(cell):
                numeric.add(k)
            elif cell and not _is_value(cell):
                wordy.add(k)
    return wordy - numeric


def _is_heading(rows: list[_Row], index: int, dim: int) -> bool:
    """Whether a row above the data is a title or a header, rather than the first state."""
    cells = rows[index].cells
    if not any(map(_is_value, cells)):
        return True
    if index + 1 < len(rows) and cells == ["", *map(str, range(dim))] and rows[index + 1].cells[0]:
        return True  # The header that pandas gives to columns without names.
    # A title can have numbers among its words.
    tokens = re.split(r"[\s,;|]+", " ".join(cells).strip())
    words = [token for token in tokens if _WORD.search(token) and not _MISSING.fullmatch(token)]
    if not words:
        return False
    header_follows = any(
        sum(map(bool, row.cells)) >= dim and not any(map(_is_value, row.cells))
        for row in rows[index + 1 : index + 6]
    )
    numbers = sum(map(_is_number, tokens))
    narrow = sum(map(bool, cells)) != dim and not _is_number(cells[0])
    # Where states have names, so has one that is damaged.
    last = rows[-1].cells
    is_named = len(cells) == len(last) and last[0] and not _is_value(last[0])
    return numbers < dim and (header_follows or (narrow and not is_named))


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def _is_value(cell: str) -> bool:
    """Whether a cell is a number, or looks meant for one."""
    return bool(re.match(r"\W*\d", cell) or _MISSING.fullmatch(cell))


def _refuse_column_numbers(rows: list[_Row]) -> None:
    line, cells = rows[0]
    counts = len(cells) > 1 and cells == [str(k) for k in range(len(cells))]
    fractional = (all(re.search(r"[.,eE]", cell) for cell in row.cells) for row in rows[1:])
    if counts and len(rows) > 1 and all(fractional):
        raise ValueError(
            f"line {line}, {' '.join(cells)!r}, could be a state or the numbers of the columns. "
            "Delete it if it is a header, or write its 0 as 0e0 if it is a state."
        )


def _refuse_summary(last: _Row, members: int) -> None:
    """Its name would be skipped as text, and its numbers taken for a state."""
    if members > 1 and (name := next(filter(_SUMMARY.fullmatch, last.cells), None)):
        raise ValueError(
            f"line {last.line} is called {name!r}, so it may sum up the states and not be one. "
            "Delete it, or give it another name."
        )


def _state(row: _Row, columns: list[int], dim: int, members: int) -> _Row:
    """The cells of a row that hold its state."""
    line, cells = row.line, [row.cells[k] for k in columns if k < len(row.cells)]
    cells = cells if any(cells[dim:]) else cells[:dim]
    for column, cell in ((k + 1, row.cells[k]) for k in columns[:dim] if k < len(row.cells)):
        if not (_is_number(cell) and math.isfinite(_value(cell))):
            raise ValueError(
                f"line {line}, column {column} is {cell[:40]!r}, which is not a finite number. "
                "Write one such as -1234.5 or 1e-3, with no unit or thousands separator, and use "
                "one separator throughout. If the line is not a state, start it with #."
            )
    if len(cells) != dim:
        fix = "Write one state on each line, and remove any other columns."
        if members == dim:
            fix += " If the states are in columns, transpose the table."
        if len(cells) > dim:
            fix += " With decimal commas, separate the values by semicolons."
        raise ValueError(
            f"line {line} has {len(cells)} value(s), {' '.join(cells)[:60]!r}, but a state has "
            f"{dim}. {fix}"
        )
    return _Row(line, cells)


def _require_one_reading(rows: list[_Row], separator: str) -> None:
    """Refuse a table in which a point or a comma might separate thousands."""
    points, commas = (
        [(line, cell) for line, cells in rows for cell in cells if mark in cell] for mark in ".,"
    )
    if points and commas:
        (line, cell), (other_line, other) = commas[0], points[0]
        raise ValueError(
            f"line {line} has a comma in {cell!r}, and line {other_line} a point in {other!r}. "
            "Use one decimal mark throughout, and no thousands separator."
        )
    # Semicolons are the custom where a point separates thousands.
    doubtful = commas or (points if separator == ";" else [])
    if doubtful and all(_THOUSANDS.fullmatch(cell) for _, cell in doubtful):
        line, cell = doubtful[0]
        whole = re.sub(r"[.,]", "", cell)
        raise ValueError(
            f"line {line} has {cell!r}, which could be {_value(cell)} or {whole}. Write it as "
            f"{cell}0 if the mark is decimal, and otherwise remove all thousands separators."
        )


def _value(cell: str) -> float:
    return float(cell.lower().replace(",", ".").replace("d", "e"))

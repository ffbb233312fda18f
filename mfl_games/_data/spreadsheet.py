"""Read a log from CSV as people save it, and refuse what is ambiguous."""

import codecs
import csv
import io
import re
import unicodedata
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

_EXPECTED = "state, x (or x0, x1, ...), y (or y0, y1, ...), reward and next_state"
_NAMES = re.compile(r"state|nextstate|reward|terminated|[xy]\d*")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FLAGS = dict.fromkeys(("true", "t", "yes", "y", "wahr", "vrai", "verdadero", "vero"), "1")
_FLAGS |= dict.fromkeys(("false", "f", "no", "n", "falsch", "faux", "falso"), "0")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?")
_SPACED = re.compile(r"[+-]?\d{1,3}([ '\u2019]\d{3})+([.,]\d*)?")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}


@dataclass(frozen=True)
class Sheet:
    columns: dict[str, Array]  # state, x, y, reward, next_state and perhaps terminated
    rows: NDArray[np.int64]  # the line of the file that each transition came from


def _decode(raw: bytes, name: str) -> str:
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x80\x04", b"\x80\x05")):
        raise ValueError(f"{name} is a workbook, an archive or a pickle. Save it as CSV or .npz.")
    encoding = next((codec for mark, codec in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw[:400].count(0) > len(raw[:400]) / 4:
        encoding = "utf-16-be" if raw[0:400:2].count(0) > raw[1:400:2].count(0) else "utf-16-le"
    # Names and numbers are ASCII, so a legacy code page matters only in text that is not read.
    return raw.decode(encoding, errors="replace").replace("\ufeff", "").rstrip("\x1a\x00")


def _key(cell: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", cell).casefold())


def _records(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        yield reader.line_num, cells


def _find_header(text: str, name: str) -> tuple[int, str]:
    """The line and the delimiter that give the most of our column names."""
    best, seen = (0, 0, ","), ""
    for number, line in enumerate(io.StringIO(text[:200_000], newline=None).readlines()[:100]):
        for delimiter in ",;\t| ":
            cells = next(
                csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True), []
            )
            keys = {
                _key(cell).rstrip("0123456789") for cell in cells if _NAMES.fullmatch(_key(cell))
            }
            # A title may mention the same words, but then with others between them.
            score = len(keys - {"terminated"}) - 0.5 * (delimiter == " ")
            if score >= max(best[0], 2) and (score > best[0] or best[0] < 5):
                best, seen = (score, number, delimiter), line  # type: ignore[assignment]
    if not seen:
        raise ValueError(f"{name} has no header row. Add one with the columns {_EXPECTED}.")
    return best[1], best[2]


def _positions(header: list[str], name: str) -> dict[str, list[int]]:
    keys = [_key(cell) for cell in header]
    found = [key for key in keys if _NAMES.fullmatch(key)]
    if twice := sorted({key for key in found if found.count(key) > 1}):
        raise ValueError(f"{name} has the column {twice[0]!r} twice. Rename or remove one.")
    positions = {
        column: [keys.index(_key(column))]
        for column in ("state", "x", "y", "reward", "next_state", "terminated")
        if _key(column) in keys
    }
    for letter in "xy":
        numbered = sorted(
            (int(key[1:]), keys.index(key)) for key in found if key[0] == letter and key[1:]
        )
        numbers = [number for number, _ in numbered]
        if numbers and letter in positions:
            raise ValueError(f"{name} has both {letter} and {letter}{numbers[0]}. Keep one form.")
        if numbers and numbers not in (list(range(len(numbers))), list(range(1, len(numbers) + 1))):
            raise ValueError(
                f"{name} numbers its {letter} columns {numbers}. Number them 0, 1, 2, ..."
            )
        if numbers:
            positions[letter] = [position for _, position in numbered]
    if missing := [c for c in ("state", "x", "y", "reward", "next_state") if c not in positions]:
        raise ValueError(
            f"{name} lacks the column {', '.join(missing)}: its header is {header}. "
            f"It needs {_EXPECTED}."
        )
    if "terminated" not in positions and (alike := {"done", "terminal", "terminate"} & set(keys)):
        warnings.warn(
            f"{name}: the column {min(alike)!r} is ignored, since it may mark time limits too. If "
            "it marks true endings only, rename it to terminated.",
            stacklevel=4,
        )
    return positions


def _tidy(cell: str) -> str:
    if not cell.isascii():
        cell = re.sub("[\u2212\u2013]", "-", unicodedata.normalize("NFKC", cell))
    cell = cell.strip().casefold()
    return re.sub("[ '\u2019]", "", cell) if _SPACED.fullmatch(cell) else cell


def _decimal_marks(columns: list[list[str]]) -> set[str]:
    """Marks that some cell uses in a way that cannot be a thousands separator."""
    marks = set()
    for cells in columns:
        for cell in cells:
            mark = cell[max(cell.rfind(","), cell.rfind("."))] if "," in cell or "." in cell else ""
            if mark and mark not in marks and not _GROUPED[mark].fullmatch(cell):
                marks.add(mark)
    return marks


def _number(cell: str, marks: set[str]) -> float:
    for mark, other in (",.", ".,"):
        if _GROUPED[mark].fullmatch(cell):
            if cell.count(mark) > 1 or (mark == "," and marks == {"."}):
                return float(cell.replace(mark, ""))
            if other in marks or (not marks and mark == ","):
                raise ValueError(
                    f"is ambiguous: {mark!r} may mark decimals or thousands. Save the numbers with "
                    "one decimal mark and no thousands separators"
                )
        whole, found, fraction = cell.rpartition(mark)
        if found and _GROUPED[other].fullmatch(whole):
            cell = f"{whole.replace(other, '')}.{fraction}"
            break
    if not _NUMBER.fullmatch(cell := cell.replace(",", ".")):
        raise ValueError("is not a finite number. Correct it, or remove the row")
    return float(cell)


def _is_comment(cells: list[str], header: list[str]) -> bool:
    """A full row that starts with # holds a spreadsheet's error, such as #N/A."""
    return cells[0].startswith("#") and len(cells) < len(header)


def _body(
    text: str, delimiter: str, first: int, name: str
) -> tuple[list[str], list[int], list[list[str]]]:
    """The header, and the line numbers and cells of the rows under it."""
    try:
        (_, header), *records = _records(text, delimiter)
    except csv.Error as error:
        raise ValueError(
            f"{name} is not valid CSV: {error}. Look for an unclosed quote."
        ) from error
    records = [
        (first + line, cells)
        for line, cells in records
        if "".join(cells).strip() and cells != header and not _is_comment(cells, header)
    ]
    if not records:
        raise ValueError(f"{name} has a header but no transitions.")
    labels = {
        cells[0] for _, cells in records if len(cells) == len(header) + 1 and cells[-1].strip()
    }
    if len(labels) == len(records) > 20:  # row labels without a heading, as R writes them
        header = ["", *header]
    for line, cells in records:
        if any("\n" in cell and cell.count(delimiter) >= 4 for cell in cells):
            raise ValueError(
                f"{name}, row {line}: a quote swallows the rows above. Close or remove it."
            )
        if len(cells) > len(header) and "".join(cells[len(header) :]).strip():
            raise ValueError(
                f"{name}, row {line}: {len(cells)} cells under a header of {len(header)}. If "
                "commas mark decimals, separate the cells with semicolons or quote them."
            )
    return header, [line for line, _ in records], [cells for _, cells in records]


def read(name: str) -> Sheet:
    with open(name, "rb") as file:
        text = _decode(file.read(), name)
    first, delimiter = _find_header(text, name)
    lines = io.StringIO(text, newline=None).readlines()
    header, numbers, rows = _body("".join(lines[first:]), delimiter, first, name)
    positions = _positions(header, name)
    cells = {
        position: [_tidy(row[position]) if position < len(row) else "" for row in rows]
        for group in positions.values()
        for position in group
    }
    for position in positions.get("terminated", ()):
        cells[position] = [_FLAGS.get(cell, cell) for cell in cells[position]]
        # A transition that ends the game needs no next state.
        origins, (target,) = cells[positions["state"][0]], positions["next_state"]
        cells[target] = [
            origin if not cell and flag in ("1", "1.0") else cell
            for origin, cell, flag in zip(origins, cells[target], cells[position], strict=True)
        ]
    marks = _decimal_marks(list(cells.values()))

    def column(position: int) -> Array:
        values = np.empty(len(rows))
        for index, cell in enumerate(cells[position]):
            try:
                plain = "," not in marks and _NUMBER.fullmatch(cell)
                values[index] = float(cell) if plain else _number(cell, marks)
            except ValueError as error:
                place = f"{name}, row {numbers[index]}, column {header[position].strip()!r}"
                raise ValueError(f"{place}: {cell[:40]!r} {error}.") from None
        return values

    columns = {key: np.stack([column(p) for p in group], 1) for key, group in positions.items()}
    return Sheet(columns, np.array(numbers))

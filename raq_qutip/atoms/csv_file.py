"""CSV files as spreadsheets and editors save them."""

import codecs
import csv
import math
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from raq_qutip.errors import InputError

MAX_TABLE_BYTES = 50_000_000
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def read_text(path: Path) -> str:
    """The text of a file in UTF-8, UTF-16 or Windows-1252."""
    try:
        if not path.is_file():
            raise InputError(f"{path} is missing.")
        if path.stat().st_size > MAX_TABLE_BYTES:
            raise InputError(f"{path} is larger than the limit of {MAX_TABLE_BYTES // 10**6} MB.")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook, not text. Save it as CSV.")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


class CsvFile:
    """A header and rows, split at commas, semicolons or tabs. Empty rows and # comments are skipped."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._text = read_text(path)
        lines = self._text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
        if "#" in self._text or self._text.startswith("sep="):
            lines = ["" if line.startswith(("#", '"#', "sep=")) else line for line in lines]
        self._lines = lines
        first = next((line for line in lines if line.strip(",;\t ")), "")
        self._delimiter = max(",;\t", key=first.count)
        self._reader = csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True)
        self._decimal_mark = ""
        self.header: list[str] = []
        self.header = [cell.strip() for cell in next(self.rows(), [])]
        if not self.header:
            raise InputError(f"{path} is empty. It needs a row of column names, then the data.")

    def rows(self) -> Iterator[list[str]]:
        """The rows not yet read, each at least as long as the header."""
        width = len(self.header)
        try:
            for row in self._reader:
                if not (row and row[0].strip()) and not "".join(row).strip():
                    continue
                if len(row) < width:
                    row += [""] * (width - len(row))
                elif len(row) > width > 0 and "".join(row[width:]).strip():
                    raise InputError(
                        f"the row has {len(row)} cells and the header {width}. "
                        f"Put quotes around a cell that holds {self._delimiter!r}."
                    )
                yield row
        except csv.Error as error:
            raise InputError(f"{self.path.name} is not CSV text ({error}).") from None

    def plain_columns(self, dtypes: Mapping[int, str]) -> list[np.ndarray] | None:
        """The columns at these positions, as arrays of these types. It is ten times faster than `rows`.

        None unless the rows are plain: commas, no quotes, all of one length, and cells that fit their type.
        """
        lines = self._lines[self._reader.line_num :]
        if self._delimiter != "," or '"' in self._text or not any(map(str.strip, lines)):
            return None
        fields = [(str(position), dtypes.get(position, "U1")) for position in range(len(self.header))]
        try:
            table = np.loadtxt(lines, dtype=fields, delimiter=",", comments=None, ndmin=1)
        except ValueError:
            return None
        return [table[str(position)] for position in dtypes]

    def error(self, problem: object) -> InputError:
        """An error that names the file and the row read last."""
        return InputError(f"{self.path}, line {self._reader.line_num}: {problem}")

    def number(self, row: list[str], column: int) -> float:
        cell = row[column].strip()
        if "," in cell or self._delimiter != ",":
            cell = self._with_decimal_point(cell, column)
        try:
            value = float(cell.replace("−", "-"))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise InputError(
                f"{self.header[column]} is {row[column]!r:.60}. Write a finite number, with no unit "
                "and no thousands separator."
            )
        return value

    def _with_decimal_point(self, cell: str, column: int) -> str:
        """1,443 may mean 1.443 or 1443. The other numbers in the file must show which."""
        if _MAYBE_THOUSANDS.fullmatch(cell):
            self._decimal_mark = self._decimal_mark or self._find_decimal_mark()
            if self._decimal_mark not in cell:
                raise InputError(
                    f"{self.header[column]} is {cell!r}, whose mark may separate thousands or decimals. "
                    "Use one decimal mark in the whole file, and no thousands separator."
                )
        return cell.replace(",", ".")

    def _find_decimal_mark(self) -> str:
        cells = [
            cell.strip()
            for row in csv.reader(self._text.splitlines(), delimiter=self._delimiter)
            for cell in row
        ]
        clear = [cell for cell in cells if not _MAYBE_THOUSANDS.fullmatch(cell)]
        has_comma = any(re.fullmatch(r"[+-]?\d+,\d+([eE][+-]?\d+)?", cell) for cell in clear)
        return "," if has_comma else "."

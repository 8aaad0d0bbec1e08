"""Measured spectra, as oscilloscopes and spreadsheets save them. What is ambiguous is refused."""

import csv
import math
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from raq_qutip._numerics.aliases import Floats
from raq_qutip.atoms.csv_file import read_text
from raq_qutip.errors import InputError, choices_hint, warn
from raq_qutip.receiver.results import Record
from raq_qutip.units import Quantity, from_si, shown, to_number, to_si

_DELIMITERS = "\t;| ,"  # the comma comes last, since it may mark decimals
_NUMBER = re.compile(r"[-+−–]?(?:\d[\d.,'’ \u00a0\u202f]*|[.,]\d+)(?<=[\d.])(?:[eE][-+−]?\d+)?(?: ?%)?")
_MAYBE_THOUSANDS = re.compile(r"[-+−–]?[1-9]\d{0,2}[.,]\d{3}(?: ?%)?")
_MISSING = re.compile(r"|[-–—?]+|#?n/?a|nan|null|none|[-+]?(?:inf(?:inity)?|∞)|#[\w/]+[!?]", re.I)
_COMMENT = ("#", "%", "//")
_BRACKETS = re.compile(r"[(\[{]([^)\]}]*)[)\]}]")
_AXIS_NAME = re.compile(r"detun|freq|time|hz\b|Δ|delta", re.I)
_SIGNAL_NAME = re.compile(r"transmi|signal", re.I)
_AXIS_KINDS = ("angular", "time", "voltage")
_SAMPLE = 200  # lines, from which the layout is judged


@dataclass(frozen=True, eq=False, repr=False)
class Trace(Record):
    """A measured spectrum, in the order of its file. `load_trace` has an example.

    >>> Trace(Quantity([0, 1], "MHz"), np.array([0.2, 0.1]), ("detuning (MHz)", "signal")).signal.shape
    (2,)
    """

    detuning: Quantity
    """Δ/2π (point,)."""
    signal: Floats
    """(point,), as written; percentages become fractions."""
    labels: tuple[str, str]
    """The headers of the two columns."""

    def _lines(self) -> list[tuple[str, str]]:
        ranges = (f"{values.min():.5g} to {values.max():.5g}" for values in (self.detuning, self.signal))
        return [("points", str(len(self.signal))), *zip(("detuning", "signal"), ranges, strict=True)]


def load_trace(
    path: str | os.PathLike[str],
    columns: Sequence[str | int] | None = None,
    unit: str | None = None,
    scan_rate: str | None = None,
) -> Trace:
    """Read a spectrum from a text file, for `fit`.

    - ``path``: columns of numbers, split by commas, semicolons, tabs or spaces, below any header.
    - ``columns``: the axis and the signal, by name or by number from 1, if the header does not show them.
    - ``unit``: that of the axis, such as "MHz" or "s", if the header has none.
    - ``scan_rate``: for an axis in time or in a ramp's volts, text such as "20 MHz/ms" or "150 MHz/V".

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = Path(folder, "eit.csv").write_text("Cell A\\nTime (ms);CH1 (V)\\n-0,5;0,11\\n0,5;0,12")
    ...     load_trace(Path(folder, "eit.csv"), scan_rate="20 MHz/ms").detuning.m_as("MHz")
    array([-10.,  10.])
    """
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"path: got {shown(path)}; give a file such as 'trace.csv'.")
    table = _Table(Path(os.path.expanduser(path)))
    across, up = table.chosen(columns)
    axis, signal = table.numbers(across, up)
    labels = table.labels[across], table.labels[up]
    written = _unit_in(labels[0]) or table.stated(r"horizontal\sunits?")
    if (start := table.below("start")) and (step := table.below("increment")):  # samples counted, as by Rigol
        axis, written = to_number(start, "Start") + to_number(step, "Increment") * axis, "s"
    if re.search(r"\bdB", labels[1]):
        raise InputError(
            f"{table.path}: the signal {shown(labels[1])} is logarithmic. Save it on a linear scale."
        )
    if re.search("%|per ?cent", labels[1], re.I) and not table.has_percent_signs(up):
        signal = signal / 100
    factor = _detuning_per_unit(f"{table.path}: the axis {shown(labels[0])}", written, unit, scan_rate)
    return Trace(from_si(factor * axis, "angular"), signal, labels)


def _unit_in(label: str) -> str:
    """The unit of a header such as "Δ/2π (MHz)", "detuning_MHz", "Time in s" or "Second"; or ""."""
    label = unicodedata.normalize("NFKC", label)
    if brackets := [text.strip() for text in _BRACKETS.findall(label)]:
        texts = [re.sub(r"^[×x*·]? ?2 ?(?:π|pi) ?[×x*·]? ?", "", text) for text in brackets]
        if found := [text for text in texts if _kind(text)]:
            return found[-1]
        if any(re.search("hz|rad", text, re.I) for text in texts):
            return brackets[-1]  # to be refused by name
    words = re.split(r"[\s_,:]+|(?<!rad)/", _BRACKETS.sub(" ", label).strip())
    scaled = len(words) > 1 and re.fullmatch(r"[x×*]?[\d.e^+-]+|[kMG]?rad|per", words[-2])
    return words[-1] if not scaled and (_kind(words[-1]) or words[-1].lower().endswith("hz")) else ""


def _kind(unit: str) -> str | None:
    for kind in _AXIS_KINDS if unit[:1].isalpha() else ():
        with suppress(InputError):
            to_si(f"1 {unit}", kind, "unit")
            return kind
    return None


def _detuning_per_unit(axis: str, written: str, given: str | None, scan_rate: str | None) -> float:
    """The rad/s for which a 1 on the axis stands."""
    if given is not None and not (isinstance(given, str) and _kind(given)):
        raise InputError(f"unit: got {shown(given)}; give one such as 'MHz', 'rad/s', 'ms' or 'V'.")
    unit = given or written
    if not (kind := _kind(unit)):
        cause = f"has the unit {shown(written)}, which is not clear" if written else "has no unit"
        raise InputError(f"{axis} {cause}. Write 'detuning (MHz)' above it, or give its unit (--unit MHz).")
    size = to_si(f"1 {unit}", kind, "unit")
    if _kind(written) and (_kind(written), to_si(f"1 {written}", _kind(written) or "", "unit")) != (
        kind,
        size,
    ):
        raise InputError(f"{axis} is in {written}, but the unit given is {given}. Leave that out.")
    if kind == "angular":
        if scan_rate is not None:
            raise InputError(f"{axis} is a detuning already, so it takes no scan rate.")
        return size
    example = f"'20 MHz/{unit}'"
    if scan_rate is None:
        raise InputError(f"{axis} is a {kind}. Give the laser's scan rate (--scan-rate {example}).")
    detuning, _, per = (part.strip() for part in str(scan_rate).rpartition("/"))
    if _kind(per) != kind:
        raise InputError(
            f"scan_rate: got {shown(scan_rate)}, but the axis is a {kind}; write it like {example}."
        )
    return to_si(detuning, "angular", "scan_rate") * size / to_si(f"1 {per}", kind, "scan_rate")


class _Table:
    """The block of numbers in a text file, with the labels above it."""

    def __init__(self, path: Path) -> None:
        self.path, text = path, read_text(path)
        if "\0" in text[:100]:  # UTF-16 without its byte order mark
            text = path.read_bytes().decode("utf-16-be" if text[0] == "\0" else "utf-16-le", errors="replace")
        lines = re.split(r"\r\n|\r|\n", text.rstrip("\x1a\0"))
        filled = [line for line in lines if line.strip(_DELIMITERS + '"')]
        sample = filled[len(filled) // 2 :: max(1, len(filled) // (2 * _SAMPLE))]
        layouts = {delimiter: _layouts(sample, delimiter) for delimiter in _DELIMITERS}
        most = max(counts.total() for counts in layouts.values())
        if not most:
            raise InputError(f"{path} has no rows of two or more numbers. It needs a detuning and a signal.")
        self._delimiter = next(mark for mark, counts in layouts.items() if 2 * counts.total() >= most)
        self._columns = layouts[self._delimiter].most_common(1)[0][0]
        self._rows = [_cells(line, self._delimiter) for line in lines]
        self._start = next(i for i, row in enumerate(self._rows) if self._fills(row, self._columns))
        while self._start and self._is_damaged_data(self._rows[self._start - 1]):
            self._start -= 1
        self._preamble = [row for row in self._rows[: self._start] if any(row)]
        self._headers = self._header_rows(
            [line for line in lines[: self._start] if line.strip(_DELIMITERS + '"')]
        )
        self.labels = {
            column: " ".join(filter(None, (_cell(row, column) for row in self._headers)))
            or f"column {column + 1}"
            for column in self._columns
        }

    def _fills(self, row: list[str], columns: Sequence[int]) -> bool:
        return all(_NUMBER.fullmatch(_cell(row, column)) for column in columns)

    def _is_damaged_data(self, row: list[str]) -> bool:
        """Whether a row just above the first whole one belongs to the data, and not to the header."""
        first, *others = (_cell(row, column) for column in self._columns)
        damaged = _MISSING.fullmatch(first) or re.search(r"(?<!\w)\d", first)
        return bool(_NUMBER.fullmatch(first) or (damaged and any(map(_NUMBER.fullmatch, others))))

    def _header_rows(self, lines: list[str]) -> list[list[str]]:
        """The row of names above the numbers, and the row of units if there is one."""
        rows = [_cells(line.lstrip("#%/ "), self._delimiter) for line in lines[-3:] if re.search(r"\w", line)]
        if self._delimiter in " \t":
            rows = [
                _names(" ".join(row), len(self._columns)) if self._delimiter == " " else row for row in rows
            ]
        rows = [row for row in rows if sum(bool(_cell(row, column)) for column in self._columns) > 0]
        if not rows:
            return []
        last = [_cell(rows[-1], column) for column in self._columns]
        units = any(_kind(cell.strip("()[]")) or cell == "Sequence" for cell in last)
        if units and len(rows) > 1 and all(_cell(rows[-2], column) for column in self._columns):
            return rows[-2:]
        if len(rows[-1]) <= self._columns[-1] and len(rows[-1]) > 1 and self._delimiter == ",":
            raise InputError(
                f"{self.path}, line {self._start + 1}: the row has more cells than its header. If commas "
                "mark decimals, save the file with semicolons or tabs between the columns."
            )
        return rows[-1:] if units or len(rows[-1]) > self._columns[-1] else []

    def stated(self, name: str) -> str:
        """The cell after this name, in the settings that an oscilloscope writes above or beside its data."""
        rows = (row for row in self._rows[: self._start + 30] if re.fullmatch(name, _cell(row, 0), re.I))
        return _cell(next(rows, []), 1)

    def below(self, name: str) -> str:
        """The cell below this name, in a header of two rows."""
        names = [cell.lower() for cell in self._preamble[-2]] if len(self._preamble) > 1 else []
        return _cell(self._preamble[-1], names.index(name)) if name in names else ""

    def has_percent_signs(self, column: int) -> bool:
        return any(_cell(row, column).endswith("%") for row in self._rows[self._start :])

    def chosen(self, columns: Sequence[str | int] | None) -> tuple[int, int]:
        """The axis and the signal."""
        if columns is not None:
            if not isinstance(columns, list | tuple) or len(columns) != 2:
                raise InputError(f"columns: got {shown(columns)}; give two: the axis, then the signal.")
            across, up = map(self._column, columns)
            if across == up:
                raise InputError(f"columns: got {shown(columns)}, which is the same column twice.")
            return across, up
        named = {column: label for column, label in self.labels.items() if label != f"column {column + 1}"}
        # Beside two named columns, one without a name only counts the rows.
        labels = named if len(named) == 2 else self.labels
        axes = [column for column, label in labels.items() if _kind(_unit_in(label)) == "angular"]
        axes = axes or [column for column, label in labels.items() if _AXIS_NAME.search(label)]
        signals = [column for column, label in labels.items() if _SIGNAL_NAME.search(label)]
        if len(labels) == 2 and len(axes) != 1:
            axes = [min(labels, key=lambda column: column in signals)]
        others = [column for column in labels if column not in axes]
        signals = others if len(others) == 1 else [column for column in others if column in signals]
        if len(axes) != 1 or len(signals) != 1:
            listed = "".join(f"; {column + 1} is {shown(label)}" for column, label in named.items())
            raise InputError(
                f"{self.path} has {len(self.labels)} columns of numbers{listed:.500}. Say "
                "which are the axis and the signal (--columns 1,2)."
            )
        return axes[0], signals[0]

    def _column(self, given: str | int) -> int:
        text = str(given).strip().lower()
        if text.isdecimal() and len(text) < 9 and int(text) - 1 in self.labels:
            return int(text) - 1
        for matches in (str.__eq__, str.startswith):
            found = [column for column, label in self.labels.items() if matches(label.lower(), text)]
            if len(found) == 1 and not text.isdecimal():
                return found[0]
        choices = [*self.labels.values(), *(str(column + 1) for column in self.labels)]
        raise InputError(
            f"columns: {shown(given)} is not one column of numbers. {choices_hint(given, choices)}"
        )

    def numbers(self, across: int, up: int) -> tuple[Floats, Floats]:
        rows = list(self._data(across, up))
        cells = (cell for _, *pair in rows for cell in pair if not _MAYBE_THOUSANDS.fullmatch(cell))
        marks = {max(".,", key=cell.rfind) for cell in cells if "." in cell or "," in cell}
        values = np.empty((2, len(rows)))
        for index, (line, *pair) in enumerate(rows):
            values[:, index] = [self._number(cell, line, marks) for cell in pair]
        return values[0], values[1]

    def _data(self, across: int, up: int) -> Iterator[tuple[int, str, str]]:
        """Each point's line and its two cells. Rows with a gap, and text below the numbers, get a warning."""
        end = next(i for i in reversed(range(len(self._rows))) if self._fills(self._rows[i], [across]))
        width = max(self._columns[-1] + 1, *(len(row) for row in self._preamble[-2:] or [[]]))
        left_out = []
        for index, row in enumerate(self._rows[self._start :], self._start):
            pair = _cell(row, across), _cell(row, up)
            if _NUMBER.fullmatch(pair[0]) and any(map(_NUMBER.fullmatch, row[width:])):
                raise InputError(f"{self.path}, line {index + 1}: the row has more numbers than the others.")
            if _NUMBER.fullmatch(pair[0]) and _NUMBER.fullmatch(pair[1]):
                yield index + 1, *pair
            elif not any(row) or row in self._preamble[-2:]:
                continue
            elif index > end or all(_MISSING.fullmatch(cell) or _NUMBER.fullmatch(cell) for cell in pair):
                left_out += [index + 1] * (not re.match(r"#(?!N/A|\S+[!?]$)|%|//", row[0]))
            elif not row[0].startswith(_COMMENT):
                bad = next(cell for cell in pair if cell and not _NUMBER.fullmatch(cell))
                raise InputError(f"{self.path}, line {index + 1}: {shown(bad)} is not a plain number.")
        if left_out:
            lines = ", ".join(map(str, left_out[:5])) + (
                f" and {len(left_out) - 5} more" if left_out[5:] else ""
            )
            warn(f"{self.path}: a value is missing in line {lines}. Such rows are left out.", UserWarning)

    def _number(self, cell: str, line: int, marks: set[str]) -> float:
        """``marks`` are the decimal marks of the file's other numbers: they show what 1,443 means."""
        if marks <= {"."} and "," not in cell:
            with suppress(ValueError):
                if math.isfinite(value := float(cell)):
                    return value
        name, text = f"{self.path}, line {line}", cell.removesuffix("%").strip()
        if _MAYBE_THOUSANDS.fullmatch(cell):
            if (marks or {"."}) != {"." if "." in cell else ","}:
                raise InputError(
                    f"{name}: the mark in {cell!r} may separate thousands or decimals. Use one decimal mark "
                    "in the whole file, and no thousands separator."
                )
            text = text.replace(",", ".")
        return to_number(text, name) / (100 if cell.endswith("%") else 1)


def _cell(row: list[str], column: int) -> str:
    return row[column] if column < len(row) else ""


def _cells(line: str, delimiter: str) -> list[str]:
    cells = line.split(delimiter.strip(" ") or None)
    if '"' in line:
        with suppress(csv.Error):
            text = line.strip() if delimiter == " " else line
            cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _layouts(lines: list[str], delimiter: str) -> Counter[tuple[int, ...]]:
    """How many lines have their numbers in which columns, of those that have two or more."""
    rows = (_cells(line, delimiter) for line in lines)
    places = (tuple(index for index, cell in enumerate(row) if _NUMBER.fullmatch(cell)) for row in rows)
    return Counter(columns for columns in places if len(columns) > 1)


def _names(header: str, count: int) -> list[str]:
    """The names in a header that is split by spaces. A unit in brackets stays with its name."""
    words = header.split() if _BRACKETS.sub("", header).strip() == "" else None
    words = words or re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?", header)
    if len(words) > count == 2 and (unit := _BRACKETS.search(header)) and header[unit.end() :].strip():
        return [header[: unit.end()], header[unit.end() :].strip()]
    return words if len(words) == count else []

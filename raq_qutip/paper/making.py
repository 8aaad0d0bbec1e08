"""From an empty folder to figures, data and claims."""

import os
import tempfile
from pathlib import Path
from typing import Any

import xarray as xr

from raq_qutip.channels.drawing import MAX_TRIALS
from raq_qutip.errors import InputError, whole_number
from raq_qutip.paper.evidence import run_studies
from raq_qutip.paper.figures import pictures
from raq_qutip.paper.report import claims_text
from raq_qutip.plots import save
from raq_qutip.study.files import replacing, writing
from raq_qutip.study.model_warnings import each_once
from raq_qutip.study.workers import workers_for
from raq_qutip.units import shown


def _writable_folder(folder: Any) -> Path:
    if not isinstance(folder, str | os.PathLike) or "\0" in str(folder):
        raise InputError(f"folder is {shown(folder)}; give a path such as 'figures'.")
    target = Path(os.path.expanduser(folder))
    with writing(target):
        if target.exists() and not target.is_dir():
            raise InputError(f"{str(target)!r} is a file; give a folder for the figures.")
        target.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=target).close()
    return target


def _heading(array: xr.DataArray) -> str:
    unit = array.attrs.get("units", "1")
    return str(array.name) if unit == "1" else f"{array.name} ({unit})"


def _write_csv(data: xr.DataArray, path: Path) -> Path:
    """A row for each point, with units in the header. Statistics, or else schemes, stand side by side."""
    across = next((dim for dim in ("statistic", "scheme") if dim in data.dims), None)
    columns = {_heading(data): data}
    if across:
        columns = {f"{name} {_heading(data)}": data.sel({across: name}) for name in data[across].values}
    table = xr.Dataset({name: column.reset_coords(drop=True) for name, column in columns.items()})
    frame = table.to_dataframe([dim for dim in data.dims if dim != across]).dropna(how="all")
    frame.index.names = [_heading(data[dim]) for dim in frame.index.names]
    with replacing(path) as temporary:
        frame.to_csv(temporary, float_format="%.8g", lineterminator="\n")
    return path


def make_figures(
    folder: str | os.PathLike[str], trials: int | None = None, workers: Any = None
) -> list[Path]:
    """Write each figure of the paper as PNG and PDF with its data as CSV, and claims.md. Returns the files.

    The full run takes minutes. ``trials`` (at least 2) replaces the histogram's 30,000, and is a ceiling for
    the other studies; Algorithm 1 gets a tenth of it. ``workers`` is as for `simulate`, and changes no
    number. The folder is made if need be, and files of the same names in it are replaced.

    >>> make_figures("figures", trials=100)[-1].name  # doctest: +SKIP
    'claims.md'
    """
    if trials is not None:
        trials = whole_number(trials, "trials", 2, MAX_TRIALS)
    workers_for(workers)
    target = _writable_folder(folder)
    with each_once() as warnings, warnings.at(0):
        studies = run_studies(trials, workers)
    written = []
    for name, figure, data in pictures(studies):
        written += [save(figure, target / f"{name}.{ending}") for ending in ("png", "pdf")]
        written.append(_write_csv(data, target / f"{name}.csv"))
    claims = target / "claims.md"
    with replacing(claims) as temporary:
        temporary.write_text(claims_text(studies, warnings.texts()), encoding="utf-8")
    return [*written, claims]

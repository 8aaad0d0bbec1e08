"""``raq-qutip run``: optimise the schemes and compare them."""

import logging
import math
import warnings
from argparse import Namespace
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from typing import Any

import numpy as np
import xarray as xr

from raq_qutip._numerics.jit import on_first_compilation
from raq_qutip.channels.checks import describe_axes
from raq_qutip.channels.files import FileChannels, read_channel_file
from raq_qutip.channels.model import AXES
from raq_qutip.cli import output, waveform_table
from raq_qutip.cli.inputs import edited_scenario, plot_target, scenario_title
from raq_qutip.cli.output import MISSING, each_point, figure, point_cells, point_headers, swept_units
from raq_qutip.cli.terminal import counted, notice_if_compiling, say
from raq_qutip.errors import InputError, ModelWarning, choices_hint, warn
from raq_qutip.scenario import Scenario
from raq_qutip.schemes.delivery import ESTIMATED_TRIALS
from raq_qutip.schemes.variables import OF_WAVEFORMS, VARIABLES
from raq_qutip.study import outside_linear_range, parse_sweeps, simulate, summarise, sweep
from raq_qutip.study.error_rates import has_frames
from raq_qutip.study.storage.provenance import SETTINGS
from raq_qutip.study.storage.writers import SOLUTION_DIMS
from raq_qutip.units import shown

_CONFIDENCE = 0.95
_WITH_STATISTICS = ("spectral_efficiency", "capacity", "sum_rate", "iterations")
_OVER_USERS = ("user_rate_p5", "unserved")
_CLOSING_SECONDS = 0.5


def warn_if_nonlinear(outside: xr.DataArray, trials: int) -> None:
    """One warning for a whole study, with each scheme's share at the worst of its points."""
    affected = outside.values.reshape(-1, outside.sizes["scheme"])
    if not affected.any():
        return
    shares = zip(outside.scheme.values, affected.max(axis=0), strict=True)
    listed = ", ".join(f"{100 * share:.3g} % for {name}" for name, share in shares if share)
    judged = "trials" if outside.trials == trials else f"the first {outside.trials:,} trials"
    where = (
        f" at {affected.any(axis=1).sum()} of {len(affected)} points, at worst" if len(affected) > 1 else ""
    )
    warn(
        f"Signals are outside the atoms' linear range{where} in this share of {judged}: {listed}. There the "
        "gain is over 1 dB off, or a signal is stronger than its LO, and the rates leave out the distortion. "
        "Lower uplink.power, or raise the bands' lo_min and lo."
    )


def run_facts(results: xr.Dataset, outside: xr.DataArray) -> dict[str, Any]:
    """One record for each point and scheme. ``outside`` is the share of trials beyond the linear range."""
    names = [name for name in (*_WITH_STATISTICS, "lo_field") if name in results]
    frames = has_frames(results)
    summary = summarise(results[[*names, "user_rate", "converged", *OF_WAVEFORMS * frames]], _CONFIDENCE)
    names += waveform_table.STATISTICS * frames
    counts = waveform_table.counts(results) if frames else {}
    statistics = summary.statistic.values.tolist()
    arrays = {name: np.moveaxis(summary[name].values, 0, -1) for name in names}
    unconverged = summary.unconverged.values
    records = []
    for index, point in each_point(results):
        for row, scheme in enumerate(results.scheme.values.tolist()):
            at = (*index, row)
            record = {"point": point, "scheme": scheme}
            for name, array in arrays.items():
                record[name] = dict(zip(statistics, array[at].T.tolist(), strict=True))
            record |= {"unconverged": unconverged[at], "outside_linear_range": outside.values[at]}
            record |= {name: array[at] for name, array in counts.items()}
            record |= {name: float(summary[name].values[at]) for name in _OVER_USERS}
            if "estimated_loss" in results:
                record["estimated_loss"] = float(results.estimated_loss.values[at])
            records.append(record)
    return {
        **{name: results.attrs[name] for name in ("version", "trials", "seed", "method")},
        "confidence": _CONFIDENCE,
        "unserved_below": summary.unserved.attrs["below"],
        "linear_range_trials": outside.trials,
        "sweep": swept_units(results),
        "units": {name: summary[name].attrs["units"] for name in (*names, *_OVER_USERS)},
        "results": records,
    }


def _efficiency(number: float) -> str:
    return f"{number:.2f}" if abs(number) >= 1 else figure(number, 3)


def _half_width(statistics: Mapping[str, float]) -> str:
    half = statistics["ci_high"] - statistics["mean"]
    return MISSING if math.isnan(half) else "±" + (f"{half:.2f}" if half >= 0.02 else figure(half, 2))


def _delivered(record: Mapping[str, Any]) -> str:
    loss = record.get("estimated_loss", math.nan)
    if _fields(record["lo_field"]["mean"]) == MISSING and loss == 0:  # a classical receiver
        return MISSING
    return "?" if math.isnan(loss) else "~" + figure(record["spectral_efficiency"]["mean"] * (1 - loss), 3)


def _rate(number: float) -> str:
    return f"{number:.3f}" if number >= 0.1 else figure(number, 3)


def _prefix(rate: float) -> tuple[float, str]:
    return next((one for one in ((1e9, "G"), (1e6, "M"), (1e3, "k")) if rate >= one[0]), (1, ""))


def _user_rate(number: float) -> str:
    """To a fixed place, since a user who is switched off keeps a rate of the size of a rounding error."""
    return MISSING if math.isnan(number) else f"{number:.1f}"


def _percent(share: float) -> str:
    return MISSING if math.isnan(share) else "<1 %" if 0 < share < 0.01 else f"{100 * share:.0f} %"


def _fields(volts_per_metre: list[float]) -> str:
    return ", ".join(figure(1e3 * field, 3) for field in volts_per_metre if not math.isnan(field)) or MISSING


def _note_on_users(facts: Mapping[str, Any]) -> str:
    below = facts["unserved_below"] / 1e3
    note = f"Users: the 5th percentile of all users' own rates, and the share under {below:g} kbit/s."
    if facts["objective"] == "sum" and any(record["unserved"] > 0 for record in facts["results"]):
        note += ' uplink.objective = "proportional-fair" or "max-min" serves weak users too.'
    return note


def print_comparison(facts: Mapping[str, Any]) -> None:
    records, swept = facts["results"], facts["sweep"]
    schemes = list(dict.fromkeys(record["scheme"] for record in records))
    largest = max(record["sum_rate"]["mean"] for record in records)
    (scale, prefix), (user_scale, user_prefix) = _prefix(largest), _prefix(largest / 1e3)
    columns: dict[str, Any] = {
        "SE\nmean": lambda record: _efficiency(record["spectral_efficiency"]["mean"]),
        f"{_CONFIDENCE * 100:g} %\nCI": lambda record: _half_width(record["spectral_efficiency"]),
        "SE\ndelivered": _delivered,
        "SE\n5th\npct.": lambda record: _efficiency(record["spectral_efficiency"]["p5"]),
        "capacity": lambda record: _efficiency(record["capacity"]["mean"]),
        f"sum\nrate\n{prefix}bit/s": lambda record: _rate(record["sum_rate"]["mean"] / scale),
        f"user 5th\npct.\n{user_prefix}bit/s": lambda record: _user_rate(record["user_rate_p5"] / user_scale),
        "users\nnot\nserved": lambda record: _percent(record["unserved"]),
        "LO fields\nmV/m": lambda record: _fields(record["lo_field"]["mean"]),
        "iter.": lambda record: f"{record['iterations']['mean']:.1f}",
        "not\nconverged": lambda record: record["unconverged"],
    }
    if "estimated_loss" not in records[0] or all(_delivered(record) == MISSING for record in records):
        del columns["SE\ndelivered"]
    if frames := "bits" in records[0]:
        columns = {
            **waveform_table.columns(_CONFIDENCE),
            "SE\nmodel": columns["SE\nmean"],
            "SE\nmeas.": lambda record: _efficiency(record["measured_spectral_efficiency"]["mean"]),
            "capacity": columns["capacity"],
        }
    if "capacity" not in facts["units"]:
        del columns["capacity"]
    if not any(record["unconverged"] for record in records):
        columns.pop("not\nconverged", None)
    rows: list[list[object]] = []
    for record in records:
        if rows and len(schemes) > 1 and record["scheme"] == schemes[0]:
            rows.append([])
        labels = [*point_cells(record["point"]), record["scheme"]]
        rows.append([*labels, *(cell(record) for cell in columns.values())])
    trials = counted(facts["trials"], "trial") + (" at each point" if swept else "")
    unsaid = facts["objective"] not in ("sum", None) and facts["objective"] not in facts["scenario"]
    objective = f", objective {facts['objective']}" if unsaid else ""
    output.line(f"{facts['scenario']}: {trials}, seed {facts['seed']}, method {facts['method']}{objective}")
    output.line()
    output.table([*point_headers(swept), "scheme", *columns], rows, left=len(swept) + 1)
    output.line()
    legend = (
        "SE: spectral efficiency in bit/s/Hz, with the confidence interval of its mean "
        + "and its 5th percentile over the trials. "
        + ("Capacity (bit/s/Hz), sum" if "capacity" in columns else "Sum")
        + " rate, LO fields (by band) and iterations are means."
    )
    for text in waveform_table.notes(facts) if frames else [legend, _note_on_users(facts)]:
        output.line(text)
    if "SE\ndelivered" in columns:
        output.line(
            f"Delivered: what distortion and IF roll-off leave of the linear model's SE, estimated from "
            f"the first {ESTIMATED_TRIALS} trials. readout.distortion = true computes and optimises it."
            + (" ?: no quick estimate can be had." if "?" in map(_delivered, records) else "")
        )
    if unconverged := sum(record["unconverged"] for record in records):
        output.line(
            f"Not converged: {unconverged:,} of {len(records) * facts['trials']:,} optimisations stopped "
            "at the iteration limit, and count with the rate reached. --max-iterations raises the limit."
        )


def _check_flags(args: Namespace) -> None:
    for flag in ("axes", "variable", "imaginary"):
        if args.channels is None and getattr(args, f"channel_{flag}") is not None:
            raise InputError(f"--channel-{flag} describes a file; give --channels FILE too.")
    if args.plot_variable is not None and not args.plot:
        raise InputError("--plot-variable describes a picture; give --plot FILE too.")
    drawn = [name for name, variable in VARIABLES.items() if not SOLUTION_DIMS.intersection(variable.dims)]
    if args.plot_variable not in (None, *drawn):
        name = args.plot_variable
        raise InputError(f"--plot-variable: {shown(name)} cannot be drawn. {choices_hint(name, drawn)}")
    if args.scheduler is not None and args.workers is not None:
        raise InputError("--workers counts this machine's cores, which --scheduler does not use; give one.")
    if not args.waveform and any(text.strip().startswith("waveform") for text in args.set):
        warn("[waveform] has no effect without --waveform.")
    if args.keep_solutions and not args.plot and (args.out or ".csv").lower().endswith(".csv"):
        say("warning: the solutions of --keep-solutions are saved only by --out FILE.nc or FILE.mat.")


@contextmanager
def _without_logs() -> Iterator[None]:
    """Dask, tornado and asyncio log pages about a lost scheduler, which the command reports in one line."""
    before = logging.root.manager.disable
    logging.disable()
    try:
        yield
    finally:
        logging.disable(before)


@contextmanager
def _cluster(address: str) -> Iterator[Any]:
    if not address.strip():
        raise InputError("--scheduler is empty; give the address that `dask scheduler` prints.")
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs dask: pip install "raq-qutip[dask]".') from None
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--scheduler: cannot connect to {shown(address)} ({error!s:.200}); "
            "give the address that `dask scheduler` prints."
        ) from None
    try:
        if not client.scheduler_info()["workers"]:
            say("The scheduler has no workers yet. The study starts when one joins.")
        yield client
    finally:
        with suppress(OSError):  # a scheduler that does not answer
            client.close(timeout=_CLOSING_SECONDS)


def _channels(args: Namespace, scenario: Scenario) -> FileChannels | None:
    if args.channels is None:
        return None
    # A sweep may change the shape; the study then checks the channels at each of its points.
    fitting = None if args.sweep else scenario
    with warnings.catch_warnings(action="ignore", category=ModelWarning):  # the study gives them again
        found = read_channel_file(
            args.channels, fitting, args.channel_axes, args.channel_variable, args.channel_imaginary
        )
    say(f"Using the {found.origin}: {describe_axes(AXES, found.channels.shape)}.")
    return found


def _study(args: Namespace, scenario: Scenario, own: FileChannels | None) -> xr.Dataset:
    values = parse_sweeps(args.sweep)
    keywords = {name: getattr(args, name) for name in ("trials", *SETTINGS, "workers", "out", "force")}
    keywords["schemes"] = [name.strip() for names in args.scheme for name in names.split(",")] or None
    keywords["channels"] = own.channels if own else None
    with ExitStack() as stack:
        if args.scheduler is not None:
            stack.enter_context(_without_logs())
            keywords["workers"] = stack.enter_context(_cluster(args.scheduler))
        return sweep(scenario, values, **keywords) if values else simulate(scenario, **keywords)


def run(args: Namespace) -> None:
    _check_flags(args)
    scenario, picture = edited_scenario(args), plot_target(args.plot)
    own = _channels(args, scenario)
    announced: list[bool] = []  # the study gives its own notice of compiling
    try:
        with on_first_compilation(lambda: announced.append(True)):
            results = _study(args, scenario, own)
    except KeyboardInterrupt as interrupt:
        if not hasattr(interrupt, "__notes__"):  # the study has a note of its own if it has kept trials
            interrupt.add_note(
                "Run the same command again to resume."
                if args.out
                else "Nothing was kept. With --out FILE, the same command resumes from the finished trials."
            )
        raise
    with nullcontext() if announced else notice_if_compiling():
        outside = outside_linear_range(results)
    if "estimated_loss" in results and "would not deliver" not in results.attrs["warnings"]:
        warn_if_nonlinear(outside.where(results.estimated_loss.isnull(), 0), results.sizes["trial"])
    objective = None if "uplink.objective" in swept_units(results) else scenario.si.uplink.objective
    facts = {"scenario": scenario_title(args), "objective": objective, **run_facts(results, outside)}
    if own:
        facts["channels"] = {
            "file": args.channels,
            "variable": own.variable,
            "imaginary": args.channel_imaginary,
        }
    try:
        output.report(facts, print_comparison, args)
    finally:  # a closed pipe must not cost the picture
        if picture:
            from raq_qutip import plots

            plots.save(plots.plot_results(results, variable=args.plot_variable), picture)

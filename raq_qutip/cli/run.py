"""``raq-qutip run``: optimise the schemes and compare them."""

import logging
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from typing import Any

import xarray as xr

from raq_qutip._numerics.jit import on_first_compilation
from raq_qutip.channels.checks import describe_axes
from raq_qutip.channels.files import FileChannels, read_channel_file
from raq_qutip.channels.model import AXES
from raq_qutip.cli import output
from raq_qutip.cli.inputs import draw_without_a_display, edited_scenario, plot_target, scenario_title
from raq_qutip.cli.messages import notice_if_compiling, say
from raq_qutip.cli.run_report import print_comparison, run_facts, warn_if_nonlinear
from raq_qutip.errors import InputError, ModelWarning
from raq_qutip.scenario import Scenario
from raq_qutip.study import outside_linear_range, parse_sweeps, simulate, sweep
from raq_qutip.units import shown

_CLOSING_SECONDS = 0.5


def _check_flags(args: Namespace) -> None:
    for flag in ("axes", "variable", "imaginary"):
        if args.channels is None and getattr(args, f"channel_{flag}") is not None:
            raise InputError(f"--channel-{flag} describes a file; give --channels FILE too.")
    if args.scheduler is not None and args.workers is not None:
        raise InputError("--workers counts this machine's cores, which --scheduler does not use; give one.")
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
    # A sweep may change the shape; the study then holds the channels to each of its points.
    fitting = None if args.sweep else scenario
    with warnings.catch_warnings(action="ignore", category=ModelWarning):  # the study gives them again
        found = read_channel_file(
            args.channels, fitting, args.channel_axes, args.channel_variable, args.channel_imaginary
        )
    say(f"Using the {found.origin}: {describe_axes(AXES, found.channels.shape)}.")
    return found


def _study(args: Namespace, scenario: Scenario, own: FileChannels | None) -> xr.Dataset:
    values = parse_sweeps(args.sweep)
    same_names = (
        "seed",
        "method",
        "tolerance",
        "max_iterations",
        "capacity",
        "keep_solutions",
        "out",
        "force",
    )
    keywords = {name: getattr(args, name) for name in ("trials", *same_names)}
    keywords["schemes"] = [name.strip() for names in args.scheme for name in names.split(",")] or None
    keywords["channels"] = own.channels if own else None
    with ExitStack() as stack:
        keywords["workers"] = args.workers
        if args.scheduler is not None:
            stack.enter_context(_without_logs())
            keywords["workers"] = stack.enter_context(_cluster(args.scheduler))
        return sweep(scenario, values, **keywords) if values else simulate(scenario, **keywords)


def execute(args: Namespace) -> None:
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
                "Run the same command again to go on."
                if args.out
                else "Nothing was kept. With --out FILE, the same command goes on from the finished trials."
            )
        raise
    with nullcontext() if announced else notice_if_compiling():
        outside = outside_linear_range(results)
    warn_if_nonlinear(outside, results.sizes["trial"])
    facts = {"scenario": scenario_title(args), **run_facts(results, outside)}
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
            draw_without_a_display()
            from raq_qutip import plots

            plots.save(plots.plot_results(results), picture)

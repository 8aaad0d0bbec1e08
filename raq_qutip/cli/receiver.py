"""``raq-qutip receiver``: one receiver in full, or its operating point over a sweep."""

from argparse import Namespace
from pathlib import Path

import xarray as xr

from raq_qutip.cli import output
from raq_qutip.cli.inputs import draw_without_a_display, edited_scenario, plot_target, scenario_title
from raq_qutip.cli.messages import notice_if_compiling
from raq_qutip.cli.receiver_facts import receiver_facts, sweep_facts
from raq_qutip.cli.receiver_report import print_receiver, print_sweep
from raq_qutip.errors import InputError
from raq_qutip.receiver import Receiver
from raq_qutip.study import parse_sweeps, sweep_receiver


def _draw(subject: Receiver | xr.Dataset, picture: Path) -> None:
    draw_without_a_display()
    from matplotlib.figure import Figure

    from raq_qutip import plots

    if isinstance(subject, xr.Dataset):
        plots.save(plots.plot_sweep(subject), picture)
        return
    figure = Figure(figsize=(13, 8.5), layout="constrained")
    grid = figure.add_gridspec(2, 2)
    panels = [figure.add_subfigure(grid[place]).add_subplot() for place in range(4)]
    plots.plot_levels(subject, panels[0])
    plots.plot_spectrum(subject, panels[1])
    plots.plot_noise_budget(subject, panels[2])
    plots.plot_if_response(subject, panels[3])
    plots.save(figure, picture, dpi=120)


def execute(args: Namespace) -> None:
    if args.out is not None and not args.sweep:
        raise InputError("--out writes a sweep; give --sweep too, or use --json for one receiver.")
    scenario, picture = edited_scenario(args), plot_target(args.plot)
    subject: Receiver | xr.Dataset
    if args.sweep:
        subject = sweep_receiver(scenario, parse_sweeps(args.sweep), out=args.out, force=args.force)
        facts, show = sweep_facts(subject), print_sweep
    else:
        with notice_if_compiling():
            subject = Receiver(scenario)
            facts, show = receiver_facts(subject), print_receiver
    facts = {"scenario": scenario_title(args), **facts}
    try:
        output.report(facts, show, args)
    finally:  # a closed pipe must not cost the picture
        if picture:
            _draw(subject, picture)

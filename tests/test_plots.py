"""Plots draw the numbers that they are given, with units, and leave users' text alone."""

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread
from numpy.testing import assert_allclose
from scipy import stats

import raq_qutip as raq
from benchmarks.scenarios import LINEAR
from raq_qutip import plots
from raq_qutip.plots.styles import scheme_styles
from raq_qutip.plots.words import in_words
from raq_qutip.scenario.schema import KEYS, KeyPath
from raq_qutip.schemes.builtin import DEFAULT_SCHEMES


@pytest.fixture(scope="module")
def study():
    return raq.sweep(LINEAR, {"uplink.power": "20 dBm;0 dBm;10 dBm"}, 12, keep_solutions=True)


def curve(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_xydata().T


def test_a_sweep_draws_sorted_means_inside_students_interval(study):
    ax = Figure().add_subplot()
    assert plots.plot_sweep(study, ax, variable="sum_rate") is ax
    rates = study.sum_rate.sel(scheme="qsdma-opt", uplink_power=[0, 10, 20]).values / 1e6
    assert_allclose(curve(ax, "qsdma-opt"), [[0, 10, 20], rates.mean(axis=1)])
    top = rates[2].mean() + stats.t.ppf(0.975, 11) * stats.sem(rates[2])
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(top)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("transmit power (dBm)", "sum rate (Mbit/s)")


def test_distributions_hold_every_trial(study):
    point = study.sel(uplink_power=10)
    rates = np.sort(point.spectral_efficiency.sel(scheme="csdma"))
    assert_allclose(curve(plots.plot_results(point), "csdma")[:, 1:], [rates, np.arange(1, 13) / 12])
    centres, density = curve(plots.plot_histogram(point, bins=30), "csdma")
    assert density.sum() * (centres[1] - centres[0]) == pytest.approx(1)


def test_convergence_ends_at_the_mean_result(study):
    point = study.sel(uplink_power=0)
    final = point.spectral_efficiency.sel(scheme="qfdma-opt").mean().item()
    assert curve(plots.plot_convergence(point), "qfdma-opt")[1, -1] == pytest.approx(final)


def test_schemes_differ_without_their_colours():
    styles = [plots.scheme_style(name) for name in DEFAULT_SCHEMES]
    assert all(len({style[key] for style in styles}) == 7 for key in ("color", "marker", "linestyle"))


def test_plugin_schemes_in_one_picture_differ_in_every_way():
    styles = scheme_styles(["qhybrid", "qtdma", "mine", "qnoma"])
    assert all(len({style[key] for style in styles}) == 4 for key in ("color", "marker", "linestyle"))


def test_labels_are_no_mathtext(tmp_path):
    results = raq.compare({r"$\bad{$": LINEAR, "_hidden": "rubidium"}, 3, schemes="csdma")
    ax = plots.plot_results(results)
    plots.save(ax, tmp_path / "labels.pdf")  # mathtext would raise here
    assert ax.get_xticklabels()[0].get_text() == r"\$\bad{\$"


@pytest.mark.parametrize(("centre", "edges"), [("50 kHz", [1e3, 100e3]), ("300 kHz", [250e3, 350e3])])
def test_the_if_response_marks_the_if_band_where_it_lies(centre, edges):
    scenario = LINEAR.replace({"readout.if_centre": centre})
    (band,) = plots.plot_if_response(scenario, frequency=["1 kHz", "1 MHz"]).patches
    assert [band.get_x(), band.get_x() + band.get_width()] == pytest.approx(edges)


def test_receiver_plots_show_the_reference_values():
    ax = plots.plot_if_response("dual-band", frequency=["10 kHz", "100 kHz"])
    assert ax.lines[0].get_ydata()[1] == pytest.approx(
        20 * np.log10(abs(0.46224 - 0.33068j) / 0.69504), rel=1e-3
    )
    ax = plots.plot_spectrum("dual-band", detuning=["20 Hz", "1 MHz"])
    assert ax.lines[1].get_ydata()[0] == pytest.approx(0.016667, rel=1e-3)
    ax = plots.plot_lo_map("dual-band", variable="transmission", points=5)
    assert ax.collections[0].get_array().ravel()[0] == pytest.approx(0.094659, rel=1e-3)
    *sources, total = (bar.get_width() for bar in plots.plot_noise_budget("dual-band").patches)
    assert len(sources) == 7 and total == pytest.approx(np.linalg.norm(sources))


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda study: plots.plot_histogram(study), "pick one point"),
        (lambda study: plots.plot_sweep(study, variable="rate"), "sum_rate"),
        (lambda study: plots.plot_sweep(study.sel(scheme=["csdma"]), variable="lo_field"), "no atoms"),
        (lambda study: plots.plot_spectrum(study), "Receiver"),
        (lambda study: plots.save(Figure(), "picture.doc"), "png"),
    ],
)
def test_what_cannot_be_drawn_is_refused(study, draw, message):
    with pytest.raises(raq.InputError, match=message):
        draw(study)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ending", "truetype"), [("pdf", b"/FontFile2"), ("eps", b"/FontType 42"), ("ps", b"/FontType 42")]
)
def test_saved_figures_have_no_type_3_fonts(tmp_path, ending, truetype):
    figure = Figure()
    figure.text(0.5, 0.5, r"Ω in µV, $\sqrt{x^2}$")
    with matplotlib.rc_context({f"{kind}.fonttype": 3 for kind in ("pdf", "ps")}):
        written = plots.save(figure, tmp_path / f"figure.{ending}").read_bytes()
        assert matplotlib.rcParams["pdf.fonttype"] == 3
    assert truetype in written and b"/Type3" not in written and b"/FontType 3" not in written


def test_a_spectrum_beyond_a_containers_memory_is_refused(monkeypatch):
    monkeypatch.setattr("raq_qutip.limits.cgroup_headroom", lambda: [10**6])
    with pytest.raises(raq.InputError, match="1 MB is free"):
        plots.plot_spectrum("dual-band", detuning=raq.Quantity(np.linspace(-1, 1, 50_000), "MHz"))


def test_histograms_that_share_an_axis_are_not_cut_off(study):
    panels = Figure().subplots(1, 2, sharey=True)
    for ax, bins in zip(panels, (1, 30), strict=True):
        plots.plot_histogram(study.sel(uplink_power=10), ax, bins=bins)
    panels[0].figure.draw_without_rendering()
    bottom, top = panels[0].get_ylim()
    assert bottom == 0 and top > max(line.get_ydata().max() for line in panels[1].lines)


def test_a_sweep_of_three_keys_fits_a_page_with_a_row_and_a_column_for_each_value(tmp_path):
    values = {
        "array.elements": [2, 4, 8],
        "uplink.channel": "rayleigh;rician",
        "uplink.power": "0 dBm:9 dBm:4",
    }
    ax = plots.plot_sweep(raq.sweep(LINEAR, values, 2, schemes=["qsdma-noopt", "csdma"]))
    titles = np.reshape([panel.get_title() for panel in ax.figure.axes], (3, 2))
    assert ax.get_subplotspec().get_gridspec().get_geometry() == (3, 2)
    assert titles[2, 1] == "array elements = 8\nfading: rician" and titles[0, 0].startswith(
        "array elements = 2"
    )
    assert ax.figure.axes[-1].get_xlabel() == "transmit power (dBm)"
    assert imread(plots.save(ax, tmp_path / "page.png", dpi=100)).shape[1] == 716


def test_one_panel_fits_a_column_with_all_its_text_and_changes_no_setting(study):
    before = dict.copy(matplotlib.rcParams)
    for ax in (
        plots.plot_sweep(study),
        plots.plot_noise_budget("dual-band", frequency="0 Hz"),
        plots.plot_levels("dual-band"),
    ):
        ax.figure.draw_without_rendering()
        drawn = ax.figure.get_tightbbox()
        assert ax.figure.get_figwidth() == 3.5 and drawn.x0 >= 0 and drawn.x1 <= 3.5
        assert {text.get_fontsize() for text in (ax.yaxis.label, *ax.get_xticklabels())} == {8}
    assert dict.copy(matplotlib.rcParams) == before
    assert plots.plot_sweep(study, Figure().add_subplot()).xaxis.label.get_fontsize() == 10


def test_every_key_reads_as_words():
    paths = [
        str(KeyPath(table, 0 if table == "bands" else None, key)) for table in KEYS for key in KEYS[table]
    ]
    words = [in_words(path) for path in paths]
    assert len(set(words)) == len(words) and not [text for text in words if "_" in text or "." in text]

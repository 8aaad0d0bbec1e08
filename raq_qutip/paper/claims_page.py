"""Writes claims.md. Every number and verdict in it is computed."""

import math
from collections.abc import Iterable, Mapping, Sequence

from raq_qutip import __version__
from raq_qutip.paper.claims import (
    CLAIMS,
    DEPENDS,
    FAILS,
    HOLDS,
    UNDECIDED,
    Claim,
    Estimate,
    Finding,
    judge,
    mean_of,
    zero_crossing,
)
from raq_qutip.paper.evidence import (
    BREAK_EVEN_POWERS,
    CLAIM_POWERS,
    CLASSICAL,
    COLUMNS,
    NOISE_FIGURES,
    PRESET,
    PRESET_POWER,
    SEED,
    Studies,
    Variation,
)

Findings = Mapping[str, Finding]  # by method

_RULES = f"""\
Each claim is a set of measured values and an accepted range, which its section states. Brackets hold 95 %
confidence intervals. They are paired: what is compared ran on the same channels. A value without brackets is
exact, or a maximum over the trials.

- A claim **{HOLDS}** if every interval lies inside the range, and **{FAILS}** if one lies wholly outside it.
  Otherwise it is **{UNDECIDED}**.
- The same test is repeated with other choices for the values that the paper does not give, one at a time. If
  the claim holds for one choice (the preset's included) and does not hold for another, it
  **{DEPENDS}**. Otherwise the verdict is the outcome at the preset.
- The first two columns use the paper's linear model. The third has the rates that the atoms deliver
  (`readout.distortion`), optimised by the accelerated method. There the only other choice is the power."""


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _decimals(estimate: Estimate) -> int:
    """Enough for two digits of the interval's half-width."""
    half_width = (estimate.high - estimate.low) / 2
    return min(4, max(0, 1 - math.floor(math.log10(half_width)))) if 0 < half_width < math.inf else 2


def written(estimate: Estimate) -> str:
    if estimate.low == estimate.high:
        return f"{estimate.value + 0.0:.3g}"
    value, low, high = (f"{number:.{_decimals(estimate)}f}" for number in estimate)
    return f"{value} [{low}, {high}]"


def _accepted(claim: Claim) -> str:
    if math.isinf(claim.below):
        return f"above {claim.above:g}"
    return (
        f"below {claim.below:g}"
        if math.isinf(claim.above)
        else f"between {claim.above:g} and {claim.below:g}"
    )


def _span(finding: Finding) -> str:
    ordered = sorted(finding.measured.values())
    return " to ".join(dict.fromkeys([written(ordered[0]), written(ordered[-1])]))


def _choices(variations: Iterable[Variation]) -> dict[str, str]:
    by_value: dict[str, list[str]] = {}
    for variation in variations:
        by_value.setdefault(variation.value, []).append(variation.choice)
    return {value: ", ".join(choices) for value, choices in by_value.items()}


def _verdict(finding: Finding) -> str:
    if finding.verdict != DEPENDS:
        return f"**{finding.verdict}**"
    return f"**{DEPENDS}** ({', '.join(_choices(finding.overturned_by))}); at the preset: {finding.at_preset}"


def _summary(findings: Sequence[Findings]) -> str:
    header = ["", "Claim", "Measured, and accepted if"]
    header += [f"{name}: {column}" for name in COLUMNS.values() for column in ("least to largest", "verdict")]
    rows = [
        [str(number), claim.statement, f"{claim.quantity}: {_accepted(claim)}"]
        + [cell for finding in by_method.values() for cell in (_span(finding), _verdict(finding))]
        for number, (claim, by_method) in enumerate(zip(CLAIMS, findings, strict=True), 1)
    ]
    return _table(header, rows)


def _elsewhere(finding: Finding, outcome: str) -> str:
    chosen = [variation for variation, own in finding.elsewhere.items() if own == outcome]
    if not chosen or outcome == finding.at_preset:
        return f"{len(chosen)} of {len(finding.elsewhere)}"
    return "; ".join(f"{value}: {choices}" for value, choices in _choices(chosen).items())


def _section(number: int, claim: Claim, by_method: Findings) -> str:
    findings = list(by_method.values())
    rows = [[label, *(written(one.measured[label]) for one in findings)] for label in findings[0].measured]
    rows.append(["Outcome at the preset", *(one.at_preset for one in findings)])
    for outcome, words in ((HOLDS, "holds"), (FAILS, "does not hold"), (UNDECIDED, "is undecided")):
        rows.append([f"Other choices for which it {words}", *(_elsewhere(one, outcome) for one in findings)])
    rows.append(["Verdict", *(f"**{one.verdict}**" for one in findings)])
    rule = f"Measured: the {claim.quantity}. Rule: every value is {_accepted(claim)}."
    return f"### {number}. {claim.statement}\n\n{rule}\n\n{_table(['', *COLUMNS.values()], rows)}"


def break_even(studies: Studies, power: float, scheme: str) -> Estimate:
    """The classical noise figure, in dB, at which qsdma-opt and a classical scheme have the same mean."""
    lead = studies.preset["noise figure"].lead.sel(uplink_power=power, scheme=scheme)
    figures = lead.classical_noise_figure.values.tolist()
    return zero_crossing(figures, [mean_of(lead.sel(classical_noise_figure=figure)) for figure in figures])


def _noise_figure(estimate: Estimate) -> str:
    least, most = NOISE_FIGURES[0], NOISE_FIGURES[-1]
    return written(estimate).replace("-inf", f"below {least}").replace("inf", f"above {most}")


def _break_even_table(studies: Mapping[str, Studies]) -> str:
    rows = [
        [f"{power} dBm", scheme, *(_noise_figure(break_even(own, power, scheme)) for own in studies.values())]
        for power in BREAK_EVEN_POWERS
        for scheme in CLASSICAL
    ]
    return _table(["Power", "Against", *(f"{name} (dB)" for name in COLUMNS.values())], rows)


def _fixed_lo_table(studies: Mapping[str, Studies]) -> str:
    gains = {COLUMNS[method]: own.preset["fixed LO"].gain for method, own in studies.items()}
    columns = {
        f"{scheme}, {name}": gain.sel(scheme=scheme)
        for name, gain in gains.items()
        for scheme in gain.scheme.values
    }
    pairs = dict.fromkeys(pair for gain in gains.values() for pair in gain.scenario.values.tolist())
    rows = [
        [pair]
        + [written(mean_of(c.sel(scenario=pair))) if pair in c.scenario else "" for c in columns.values()]
        for pair in pairs
    ]
    return _table(["Fixed LO fields (mV/m)", *columns], rows)


def _limits_table(studies: Mapping[str, Studies]) -> str:
    rows = []
    for power in CLAIM_POWERS:
        points = [own.preset["power"].sel(uplink_power=power, scheme="qsdma-opt") for own in studies.values()]
        stopped = [f"{100 * float((point.converged == 0).mean()):.1f} %" for point in points]
        ratios = [f"{float(point.signal_to_lo.max('band').median()):.2g}" for point in points]
        rows.append([f"{power} dBm", *stopped, *ratios])
    columns = [f"{what}, {name}" for what in ("At the limit", "Signal / LO") for name in COLUMNS.values()]
    return _table(["Power", *columns], rows)


def _trials_table(studies: Mapping[str, Studies]) -> str:
    runs = [own.preset | next(iter(own.varied.values()), {}) for own in studies.values()]
    names = {
        "histogram": "histogram; claims on the classical receivers",
        "power": "against power; claims at every power",
        "convergence": "against the iteration; monotonicity",
        "noise figure": "break-even noise figure",
        "fixed LO": "gain against the fixed LO field",
        "varied": "each other choice",
        "varied convergence": "each other choice, monotonicity",
    }
    rows = [
        [text, *(f"{run[name].sizes['trial']:,}" if name in run else "" for run in runs)]
        for name, text in names.items()
    ]
    return _table(["Trials at each point", *COLUMNS.values()], rows)


def claims_text(studies: Mapping[str, Studies], warnings: Sequence[str]) -> str:
    evidence = {method: (own.at_preset(), own.at_variations()) for method, own in studies.items()}
    findings = [{method: judge(claim, *both) for method, both in evidence.items()} for claim in CLAIMS]
    choices = _choices(next(iter(findings[0].values())).elsewhere)
    parts = [
        "# The paper's claims",
        f'Zhu and Dai, "RAQ-MIMO" (arXiv:2509.07832), tested by `raq-qutip figures` {__version__} '
        f"on the preset `{PRESET}` with the seed {SEED}. "
        f"The power is {PRESET_POWER} dBm where none is named. "
        "The paper's g1 and g2 are the transconductances of bands 0 and 1.",
        "## Verdicts",
        _summary(findings),
        _RULES,
        "![The rate of qsdma-opt as printed, as delivered, and optimised against distortion](delivered.png)",
        _table(["Value that the paper does not give", "Other choices"], choices.items()),
        "## Each claim",
        *(_section(n, *pair) for n, pair in enumerate(zip(CLAIMS, findings, strict=True), 1)),
        "## Break-even noise figure",
        "The classical noise figure at which a classical receiver has the mean spectral efficiency of "
        "qsdma-opt. With a lower one, the classical receiver is ahead. The interval holds the noise "
        "figures at which the paired difference cannot be told from zero.",
        _break_even_table(studies),
        "![The lead of qsdma-opt against the classical noise figure](break_even.png)",
        "## Gain against the fixed LO field",
        "The spectral efficiency of each -opt scheme minus that of its -noopt scheme, in bit/s/Hz. "
        "Algorithm 1 also starts from the fixed fields. Unequal fields are the best pairs of these values "
        "for qsdma-noopt and qfdma-noopt, chosen on other trials.",
        _fixed_lo_table(studies),
        "![The gain of optimising against the fixed LO field](fixed_lo.png)",
        "## Limits of these numbers",
        "For qsdma-opt: the share of trials that stopped at the iteration limit, and the median ratio of "
        "signal field to LO field in the band where it is larger. The model is linear only "
        "while that ratio is far below 1.",
        _limits_table(studies),
        _trials_table(studies),
    ]
    if warnings:
        parts += ["Warnings of the model:", "\n".join(f"- {' '.join(text.split())}" for text in warnings)]
    return "\n\n".join(parts) + "\n"

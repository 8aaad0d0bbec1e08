"""``raq-qutip validate``: the fast solver against QuTiP."""

from argparse import Namespace

from raq_qutip.cli import output
from raq_qutip.cli.inputs import edited_scenario, scenario_title
from raq_qutip.cli.messages import notice_if_compiling
from raq_qutip.receiver import Receiver


def execute(args: Namespace) -> int:
    with notice_if_compiling():
        checks = Receiver(edited_scenario(args)).validate()
    failed = sum(not check.passed for check in checks)
    if args.json:
        records = [check._asdict() for check in checks]
        output.as_json(
            {"scenario": scenario_title(args), "passed": not failed, "checks": records}, args.warnings
        )
        return int(failed > 0)
    output.line(f"{scenario_title(args)}: the fast solver against QuTiP")
    output.line()
    rows = [
        ["ok" if check.passed else "FAILED", check.name, f"{check.error:.1e}", f"{check.tolerance:.0e}"]
        for check in checks
    ]
    output.table(["", "check", "error", "limit"], rows, left=2)
    output.line()
    verdict = f"{failed} of {len(checks)} checks FAILED." if failed else f"All {len(checks)} checks passed."
    output.line(f"{verdict} Errors are absolute for steady states, and otherwise relative.")
    return int(failed > 0)

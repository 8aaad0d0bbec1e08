"""``raq-qutip figures``: the paper's figures and claims."""

from argparse import Namespace

from raq_qutip.cli import output
from raq_qutip.cli.inputs import draw_without_a_display
from raq_qutip.cli.text import plain, put


def execute(args: Namespace) -> None:
    draw_without_a_display()
    from raq_qutip.paper import make_figures

    files = [str(path) for path in make_figures(args.out, trials=args.trials, workers=args.workers)]
    if args.json:
        output.as_json({"files": files}, args.warnings)
    else:
        put("\n".join(map(plain, files)))

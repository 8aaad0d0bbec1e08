"""``python -m raq_qutip`` is the command ``raq-qutip``."""

import sys

from raq_qutip.cli import main

if __name__ == "__main__":
    sys.exit(main())

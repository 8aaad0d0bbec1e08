"""`python -m raq_qutip.atoms.build` runs the table script, wherever the install has put it."""

import runpy

from raq_qutip.atoms.builtin import DATA_FOLDER

if __name__ == "__main__":
    runpy.run_path(str(DATA_FOLDER / "build.py"), run_name="__main__")

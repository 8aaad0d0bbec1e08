"""How many hyperfine lines a model of sublevels keeps: the fewest that the next larger model agrees with.

The smallest reaches the Rydberg levels through the probed line alone. The next keeps every line from the
probed ground level, at about twice the cost. The unreduced model costs twenty times as much on a D2 line.
"""

from functools import cache

import numpy as np

from raq_qutip.atoms.level import parse_level
from raq_qutip.physics.accuracy import FITTED
from raq_qutip.physics.depletion import Derivatives
from raq_qutip.physics.sublevels import SublevelAtom
from raq_qutip.physics.vapour import Vapour

Lines = tuple[float, ...] | None  # the F′ that are kept; None for the unreduced model

_DEPTH_ERROR = 3e-3
_GAIN_ERROR = 1.5e-2  # of a band's largest
_TESTED_FIELDS = np.array([0.5, 2.0])  # times the typical LO fields


def lines_to_keep(atom: SublevelAtom) -> Lines:
    """The models are compared on the axis at the entrance, where the probe is strongest."""
    tree, line = atom.tree, atom.line
    lo_max = np.array([band.lo_max for band in tree.si.bands])
    if not tree.si.cell.doppler:  # few atoms to solve, whose narrow resonances feel every light shift
        return None
    parameters = tree.parameters(np.minimum(np.outer(_TESTED_FIELDS, tree.typical_lo), lo_max))

    @cache
    def depth(lines: Lines) -> Derivatives:
        return Vapour(tree, atom.folded(lines), accuracy=FITTED).absorption(parameters, order=1)[1]

    def agree(lines: Lines, larger: Lines) -> bool:
        found, expected = depth(lines), depth(larger)
        of_gains = np.abs(found.gradient - expected.gradient) <= _GAIN_ERROR * np.abs(expected.gradient).max(
            axis=0
        )
        return bool(of_gains.all() and np.allclose(found.value, expected.value, _DEPTH_ERROR, 0))

    probed = (line.excited_f,)
    allowed = tuple(f for f in atom.hyperfine_levels(atom.probe.level) if abs(f - line.ground_f) <= 1)
    # Only on the strongest line do the dark Rydberg states, which both reductions lack, matter less still.
    is_strongest = (
        line.excited_f == line.ground_f + 1 == atom.isotope.nuclear_spin + parse_level(atom.probe.level).j
    )
    larger = allowed if is_strongest and not tree.si.dressing else None
    if agree(probed, larger):
        return probed
    return allowed if agree(allowed, None) else None

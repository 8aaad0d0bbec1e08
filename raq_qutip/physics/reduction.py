"""How many hyperfine lines a model of sublevels keeps: the fewest that the next larger model agrees with.

The smallest reaches the Rydberg levels through the probed line alone. The next keeps every line from the
probed ground level, at about twice the cost. The unreduced model costs twenty times as much on a D2 line.
"""

from functools import cache

import numpy as np

from raq_qutip.physics.accuracy import FITTED
from raq_qutip.physics.depletion import Derivatives
from raq_qutip.physics.rings import beam_rings
from raq_qutip.physics.sublevels import SublevelAtom, probes_closed_line
from raq_qutip.physics.vapour import Vapour

Lines = tuple[float, ...] | None  # the F′ that are kept; None for the unreduced model

_DEPTH_ERROR = 3e-3
_GAIN_ERROR = 1.5e-2  # of a band's largest
_TESTED_FIELDS = np.array([0.5, 2.0])  # times the typical LO fields
_TESTED_RINGS = 2
_NEXT_IS_BETTER = 6.0  # on the closed line, keeping every line divides the errors by at least this


def lines_to_keep(atom: SublevelAtom) -> Lines:
    """The models are compared at the entrance, where the probe is strongest."""
    tree, line = atom.tree, atom.line
    if not tree.si.cell.doppler:  # few atoms to solve, whose narrow resonances feel every light shift
        return None
    lo_max = np.array([band.lo_max for band in tree.si.bands])
    on_axis = tree.parameters(np.minimum(np.outer(_TESTED_FIELDS, tree.typical_lo), lo_max))
    # A strong probe pumps the axis dark, and most of the gain then comes from the beam's edge.
    rings = beam_rings(tree, _TESTED_RINGS)
    places = (rings.scales[:, None] * on_axis).reshape(-1, on_axis.shape[1])

    @cache
    def depth(lines: Lines) -> Derivatives:
        found = Vapour(tree, atom.folded(lines), accuracy=FITTED).absorption(places, order=1)[1]
        by_ring = (np.split(part, len(rings.weights)) for part in found)
        return Derivatives(*(np.average(parts, axis=0, weights=rings.weights) for parts in by_ring))

    probed = (line.excited_f,)
    allowed = tuple(f for f in atom.hyperfine_levels(atom.probe.level) if abs(f - line.ground_f) <= 1)
    # Only on the closed line do the dark Rydberg states, which both reductions lack, matter less still.
    if probes_closed_line(tree.si) and not tree.si.dressing:
        if _agree(depth(probed), depth(allowed)):
            return probed
        if _agree(depth(probed), depth(allowed), _NEXT_IS_BETTER):
            return allowed
    return next((lines for lines in (probed, allowed) if _agree(depth(lines), depth(None))), None)


def _agree(found: Derivatives, expected: Derivatives, slack: float = 1.0) -> bool:
    largest_gains = np.abs(expected.gradient).max(axis=0)
    of_gains = np.abs(found.gradient - expected.gradient) <= slack * _GAIN_ERROR * largest_gains
    return bool(of_gains.all() and np.allclose(found.value, expected.value, slack * _DEPTH_ERROR, 0))

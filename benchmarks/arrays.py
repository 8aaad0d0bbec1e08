"""Large arrays beside another checkout, such as one of ce90179: python -m benchmarks.arrays FOLDER"""

import json
import os
import subprocess
import sys
from pathlib import Path

from benchmarks.harness import benchmark, duration, header, row

_ELEMENTS, _TRIALS = 512, 32

# The time is a whole call's, with its set-up. A small study loads the kernels first.
_MEASURE = f"""
import json, time, warnings
from threadpoolctl import threadpool_limits
import raq_qutip as raq

warnings.simplefilter("ignore")
threadpool_limits(1)
large, found = raq.load_scenario("dual-band").replace({{"array.elements": {_ELEMENTS}}}), {{}}
for scheme in raq.simulate("dual-band", 1, progress=False).scheme.values.tolist():
    start = time.process_time()
    results = raq.simulate(large, {_TRIALS}, schemes=[scheme], workers=1, progress=False)
    found[scheme] = (time.process_time() - start) / {_TRIALS}, float(results.spectral_efficiency.mean())
print(json.dumps(found))
"""


def _measure(checkout: Path) -> dict[str, list[float]]:
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
    command = [sys.executable, "-c", _MEASURE]
    return json.loads(subprocess.check_output(command, cwd=checkout, env=environment))


def main(other: Path) -> None:
    ours, theirs = _measure(Path(__file__).parents[1]), _measure(other)
    header(f"{_ELEMENTS} elements", "The other", "This", "ratio", "Mean rate over the other's")
    for scheme, (time, rate) in ours.items():
        their_time, their_rate = theirs[scheme]
        row(
            scheme,
            duration(their_time),
            duration(time),
            f"{their_time / time:.0f}",
            f"{rate / their_rate:.6f}",
        )


if __name__ == "__main__":
    if len(sys.argv) != 2 or not (Path(sys.argv[1]) / "raq_qutip").is_dir():
        sys.exit("Name the folder of another checkout: python -m benchmarks.arrays FOLDER")
    with benchmark():
        main(Path(sys.argv[1]))

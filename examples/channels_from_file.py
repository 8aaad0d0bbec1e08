"""A run on channels from a MATLAB file: python channels_from_file.py [TRIALS]

Writes channels.mat first, in place of the file that a ray tracer or a measurement would give.
"""

import sys

from scipy.io import savemat

import raq_qutip as raq
from raq_qutip.study import summarise

trials = int(sys.argv[1]) if len(sys.argv) > 1 else 1000

scenario = raq.load_scenario("dual-band")
line_of_sight = raq.draw_channels(scenario.replace({"uplink.channel": "rician"}), trials)
savemat("channels.mat", {"H": line_of_sight.transpose(3, 4, 2, 1, 0)})

channels = raq.load_channels("channels.mat", scenario, axes="element,antenna,user,band,trial", variable="H")
results = raq.simulate(scenario, channels=channels)
print("Spectral efficiency in bit/s/Hz")
print(summarise(results.spectral_efficiency).to_pandas().T.round(2))

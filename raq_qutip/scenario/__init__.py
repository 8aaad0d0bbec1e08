"""The frozen, validated description of a study, and the presets."""

from raq_qutip.scenario.files import preset_names, preset_text
from raq_qutip.scenario.loading import load_scenario, loads
from raq_qutip.scenario.paths import kind_of
from raq_qutip.scenario.scenario import Scenario
from raq_qutip.scenario.typed import parse_value

__all__ = ["Scenario", "kind_of", "load_scenario", "loads", "parse_value", "preset_names", "preset_text"]

"""The frozen, validated description of a study, and the presets."""

from raq_qutip.scenario.loading import (
    ScenarioLike,
    load_scenario,
    loads,
    parse_value,
    preset_names,
    preset_text,
)
from raq_qutip.scenario.scenario import Scenario
from raq_qutip.scenario.schema import kind_of

__all__ = [
    "Scenario",
    "ScenarioLike",
    "kind_of",
    "load_scenario",
    "loads",
    "parse_value",
    "preset_names",
    "preset_text",
]

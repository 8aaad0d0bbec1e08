"""A scheme's table in the scenario, ``[options.<name>]``."""

from typing import Any

import raq_qutip as raq


def read_options(scenario: raq.Scenario, name: str, **defaults: Any) -> dict[str, Any]:
    """The table over its defaults. Any other key is refused, or a misspelt one would change nothing."""
    written = scenario.options(name)
    for key in sorted(written.keys() - defaults.keys()):
        known = f"The keys are: {', '.join(defaults)}." if defaults else "This scheme has no options."
        raise raq.InputError(f"options.{name} has the unknown key {key!r:.80}. {known}")
    return defaults | written

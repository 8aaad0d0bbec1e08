"""What every channel model must satisfy."""

import math
import warnings
from collections.abc import Mapping

import numpy as np

from raq_qutip import hooks
from raq_qutip.channels import ChannelModel
from raq_qutip.channels.drawing import ChannelArray, ChannelSource
from raq_qutip.errors import InputError, ModelWarning
from raq_qutip.scenario import Scenario, load_scenario

_OTHER_SIZES: tuple[dict[str, object], ...] = (
    {"bands.1": None, "uplink.users_per_band": 1, "array.elements": 1, "uplink.antennas": 1},
    {"uplink.users_per_band": 5, "array.elements": 3, "uplink.antennas": 7},
)
_POWER_TRIALS = 2000
_POWER_TOLERANCE = 0.02  # on top of five standard errors


def check_channel_model(model: ChannelModel | str, options: Mapping[str, object] | None = None) -> None:
    """Raise AssertionError unless a channel model, or the registered one of this name, conforms.

    On arrays of several sizes it must give finite channels of the right shape, which depend on the seed
    and the trial's number alone. Its fading must have a mean power of 1, or far less if it
    ``includes_path_loss``. ``options`` stands for the scenario's ``[options.<name>]`` table.

    >>> import raq_qutip as raq
    >>> raq.testing.check_channel_model("rician", {"k_factor": "10 dB"})
    """
    name = getattr(model, "name", model)
    try:
        found = hooks.lookup("channel_model", model) if isinstance(model, str) else model
        if not isinstance(found, ChannelModel):
            raise AssertionError(f"{model!r:.80} is not a raq.ChannelModel.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ModelWarning)
            preset = load_scenario("dual-band").replace({"options": {name: dict(options or {})}})
            for scenario in (preset, *map(preset.replace, _OTHER_SIZES)):
                if fault := _randomness(found, scenario) or _power(found, scenario):
                    raise AssertionError(f"The channel model {name} does not conform: {fault}")
    except InputError as error:
        raise AssertionError(f"The channel model {name} does not conform: {error}") from error


def _randomness(model: ChannelModel, scenario: Scenario) -> str | None:
    source = ChannelSource(scenario, 0, model)
    block = source.block_trials
    both = source.draw(0, 2 * block)
    again = source.draw(0, block), ChannelSource(scenario, 0, model).draw(block, block)
    if not np.array_equal(both, np.concatenate(again)):
        return (
            "the same seed and trial gave different channels. Take all randomness from block.gaussian(), "
            "block.uniform() or block.rng, and keep no state between calls."
        )
    first, second = (_fading(source, start, block) for start in (0, block))
    varies_within_block = not np.allclose(first, first[0], rtol=1e-9, atol=0)
    if varies_within_block and np.allclose(first, second, rtol=1e-9, atol=0):
        return f"its fading repeats every {block} trials. Use block.rng, not a generator with a fixed seed."
    return None


def _fading(source: ChannelSource, first_trial: int, trials: int) -> ChannelArray:
    channels, path_gain = source.draw(first_trial, trials), source.path_gain(first_trial, trials)
    return channels if path_gain is None else channels / np.sqrt(path_gain)[..., None, None]


def _power(model: ChannelModel, scenario: Scenario) -> str | None:
    fading = _fading(ChannelSource(scenario, 0, model), 0, _POWER_TRIALS)
    powers = np.mean(abs(fading) ** 2, axis=(1, 2, 3, 4))
    mean = powers.mean()
    if model.includes_path_loss:
        if not 0 < mean < 1e-2:
            return f"it declares includes_path_loss, but its mean power gain at about 1 km is {mean:.3g}."
    elif abs(mean - 1) > _POWER_TOLERANCE + 5 * powers.std() / math.sqrt(_POWER_TRIALS):
        return (
            f"its fading has a mean power of {mean:.3g} on channels of the shape {fading.shape[1:]}. "
            "Normalise it to 1, or declare includes_path_loss=True."
        )
    return None

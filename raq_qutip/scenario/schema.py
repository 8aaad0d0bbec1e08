"""Every key of a scenario, with its kind and its default. Validated values are in SI."""

from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field

from raq_qutip.limits import MAX_ANTENNAS, MAX_ELEMENTS, MAX_USERS_PER_BAND
from raq_qutip.scenario.keys import Key

FORMAT = 1
_TABLE = "the species' table"
_BEAM = "the other two of rabi, power and waist"


def _default(written: object) -> Any:
    """A default as a user would write it: it passes through the same check."""
    return Field(default=written, validate_default=True)


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


class CellTable(Table):
    length: Annotated[float, Key("length", "positive")]
    temperature: Annotated[float, Key("temperature", "positive")] = _default("300 K")
    density: Annotated[float | None, Key("density", "nonnegative", derived="saturated vapour")] = None
    doppler: Annotated[bool, Key("flag")] = False
    depletion: Annotated[bool, Key("flag")] = False
    transit_rate: Annotated[float, Key("rate", "nonnegative")] = _default("0 Hz")
    dephasing: Annotated[float, Key("rate", "nonnegative")] = _default("0 Hz")


class ProbeTable(Table):
    level: Annotated[str, Key("text")]
    rabi: Annotated[float | None, Key("angular", "positive", derived=_BEAM)] = None
    power: Annotated[float | None, Key("power", "positive", derived=_BEAM)] = None
    waist: Annotated[float | None, Key("length", "positive", derived=_BEAM)] = None
    detuning: Annotated[float, Key("angular")] = _default("0 Hz")
    decay: Annotated[float | None, Key("rate", "nonnegative", derived=_TABLE)] = None
    dipole: Annotated[float | None, Key("dipole", "positive", derived=_TABLE)] = None
    wavelength: Annotated[float | None, Key("length", "positive", derived=_TABLE)] = None
    linewidth: Annotated[float, Key("frequency", "nonnegative")] = _default("0 Hz")


class ControlTable(ProbeTable):
    # This beam may be off.
    rabi: Annotated[float | None, Key("angular", "nonnegative", derived=_BEAM)] = None
    power: Annotated[float | None, Key("power", "nonnegative", derived=_BEAM)] = None
    direction: Annotated[str, Key("text", choices=("against", "with"))] = "against"


class BandTable(Table):
    level: Annotated[str, Key("text")]
    start: Annotated[str | None, Key("text", derived="the control's level")] = Field(None, alias="from")
    frequency: Annotated[float | None, Key("frequency", "positive", derived=_TABLE)] = None
    detuning: Annotated[float, Key("angular")] = _default("0 Hz")
    decay: Annotated[float | None, Key("rate", "nonnegative", derived=_TABLE)] = None
    dipole: Annotated[float | None, Key("dipole", "positive", derived=_TABLE)] = None
    lo: Annotated[float, Key("field", "positive")] = _default("40 mV/m")
    lo_min: Annotated[float, Key("field", "positive")] = _default("3 mV/m")
    lo_max: Annotated[float, Key("field", "positive")] = _default("1 V/m")


class ReadoutTable(Table):
    efficiency: Annotated[float, Key("fraction")] = 0.8
    transimpedance: Annotated[float, Key("resistance", "positive")] = _default("10 kohm")
    input_impedance: Annotated[float, Key("resistance", "nonnegative")] = _default("60 ohm")
    bias_resistor: Annotated[float, Key("resistance", "positive")] = _default("1 kohm")
    voltage_noise: Annotated[float, Key("voltage_noise", "nonnegative")] = _default("2.8 nV/sqrt(Hz)")
    current_noise: Annotated[float, Key("current_noise", "nonnegative")] = _default("1.8 pA/sqrt(Hz)")
    rin: Annotated[float, Key("rin", "nonnegative")] = _default("-140 dBc/Hz")
    reference_voltage: Annotated[float, Key("voltage", "positive")] = _default("1 mV")
    bandwidth: Annotated[float, Key("frequency", "positive")] = _default("100 kHz")
    if_rolloff: Annotated[bool, Key("flag")] = False


class ArrayTable(Table):
    elements: Annotated[int, Key("count", limit=MAX_ELEMENTS)] = 5
    spacing: Annotated[float | None, Key("length", "positive", derived="half the longest wavelength")] = None


class UplinkTable(Table):
    users_per_band: Annotated[int, Key("count", limit=MAX_USERS_PER_BAND)] = 3
    antennas: Annotated[int, Key("count", limit=MAX_ANTENNAS)] = 4
    streams: Annotated[
        int | None, Key("count", limit=MAX_ANTENNAS, derived="the lesser of antennas and elements")
    ] = None
    power: Annotated[Any, Key("power", "nonnegative", shape="per user")] = _default("10 dBm")
    weights: Annotated[Any, Key("number", shape="per user")] = _default(1)
    distance: Annotated[Any, Key("length", "positive", shape="range")] = _default(["500 m", "1500 m"])
    path_loss_exponent: Annotated[float, Key("number")] = _default(2)
    channel: Annotated[str, Key("text")] = "rayleigh"


class ClassicalTable(Table):
    noise_figure: Annotated[float, Key("ratio", "positive")] = _default("6 dB")


class Document(Table):
    format: Annotated[int, Key("count")] = FORMAT
    species: Annotated[str, Key("text")]
    ambient_temperature: Annotated[float, Key("temperature", "nonnegative")] = _default("300 K")
    cell: CellTable
    probe: ProbeTable
    dressing: ControlTable | None = None
    control: ControlTable
    bands: list[BandTable]
    readout: ReadoutTable = _default({})
    array: ArrayTable = _default({})
    uplink: UplinkTable = _default({})
    classical: ClassicalTable = _default({})
    options: Any = None  # free-form: see `options`


# By section; "" is the top of the file.
TABLES: dict[str, type[Table]] = {
    "": Document,
    "cell": CellTable,
    "probe": ProbeTable,
    "dressing": ControlTable,
    "control": ControlTable,
    "bands": BandTable,
    "readout": ReadoutTable,
    "array": ArrayTable,
    "uplink": UplinkTable,
    "classical": ClassicalTable,
}
FIELDS = {
    section: {field.alias or name: field for name, field in table.model_fields.items()}
    for section, table in TABLES.items()
}
KEYS: dict[str, dict[str, Key]] = {
    section: {name: field.metadata[0] for name, field in fields.items() if field.metadata}
    for section, fields in FIELDS.items()
}


def default_of(section: str, name: str) -> Any:
    """The fixed default as it would be written, or None for a key that is required or derived."""
    field = FIELDS[section][name]
    return None if field.is_required() else field.get_default()

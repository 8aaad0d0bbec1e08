"""The receiver as users meet it: quantities in, quantities out."""

from typing import Literal

import numpy as np
import qutip

from raq_qutip._numerics.aliases import Floats
from raq_qutip._numerics.progress import working
from raq_qutip.errors import warn
from raq_qutip.physics import bandwidth, compression, scans, time_domain
from raq_qutip.physics.cell import VapourCell
from raq_qutip.physics.lo_maps import lo_map
from raq_qutip.physics.rydberg_loss import rydberg_density
from raq_qutip.physics.splitting import field_from_splitting
from raq_qutip.receiver import arguments, printing, sensitivity, validation
from raq_qutip.receiver.adapter import TransconductanceAdapter
from raq_qutip.receiver.arguments import Laser, LOFields
from raq_qutip.receiver.noise import Reading, require_finite_noise
from raq_qutip.receiver.readout import OperatingPoint
from raq_qutip.receiver.results import Check, LevelDiagram, Link, NoiseBudget, Response, Sensitivity, Spectrum
from raq_qutip.scenario import Scenario, ScenarioLike, load_scenario
from raq_qutip.scenario.plausibility import require_rotating_wave
from raq_qutip.units import Quantity, QuantityLike, format_si, from_si


class Receiver:
    """The vapour cells of a scenario, with their lasers and readout.

    - ``scenario``: a `Scenario`, a preset's name, a TOML file or a dict.

    The methods take values with their units, as quantities or as texts such as "40 mV/m". Where ``lo`` is
    left out, the LO fields are the scenario's. The shape (..., band) takes any number of LO points at once.

    >>> receiver = Receiver("dual-band")
    >>> receiver.response(["20 mV/m", "20 mV/m"]).transconductance.m_as("mS").round(2)
    array([-1.35, -0.87])
    """

    def __init__(self, scenario: ScenarioLike) -> None:
        self._scenario = load_scenario(scenario)
        self._cell = VapourCell(self._scenario.si)
        self._adapter = TransconductanceAdapter(self._cell)
        self._readout, self._noise = self._adapter.readout, self._adapter.noise
        self._adapter_checked = False

    def __reduce__(self) -> tuple:
        return Receiver, (self._scenario,)

    def __repr__(self) -> str:
        return printing.as_text(self._cell.si)

    def _repr_html_(self) -> str:
        return printing.as_html(self._cell.si)

    @property
    def scenario(self) -> Scenario:
        """The scenario that this receiver was built from."""
        return self._scenario

    @property
    def adapter(self) -> TransconductanceAdapter:
        """Gains and noise against the LO fields, in the form that the optimisers take."""
        self._cell.si.require_bands("the adapter")
        if not self._adapter_checked:
            self._operating_point(self._cell.lo)
            self._adapter_checked = True
        return self._adapter

    @property
    def states(self) -> tuple[str, ...]:
        """The label of each row of `hamiltonian`, `collapse_operators` and `steady_state`.

        With ``cell.sublevels`` they read like "6S1/2 F=4 mF=-1" and "47D5/2 mJ=1/2 mI=-7/2".

        >>> Receiver("dual-band").states
        ('6S1/2', '6P3/2', '47D5/2', '48P3/2', '45F7/2')
        """
        return self._cell.full_model.operators.labels

    @property
    def rydberg_loss(self) -> Quantity:
        """The rate Γ/2π at which the Rydberg levels lose atoms: as written, or as "auto" has found it.

        >>> Receiver("dual-band").rydberg_loss.m_as("Hz")
        0.0
        """
        return from_si(self._cell.si.cell.rydberg_loss, "rate")

    @property
    def rydberg_density(self) -> Quantity:
        """Of Rydberg and lost atoms: on the axis at the entrance, on the EIT peak, with the LOs off.

        >>> round(Receiver("dual-band").rydberg_density.m_as("cm**-3") / 1e10, 1)
        4.5
        """
        return from_si(rydberg_density(self._cell.si), "density")

    def hamiltonian(self, lo: LOFields = None) -> qutip.Qobj:
        """H/ħ in rad/s, in the rotating frame, of an atom at rest at the cell's entrance.

        - ``lo``: peak LO fields (band,), in a unit such as mV/m.

        >>> Receiver("dual-band").hamiltonian().shape
        (5, 5)
        """
        return self._cell.full_model.hamiltonian(self._cell.tree.parameters(self._point(lo)))

    def collapse_operators(self) -> list[qutip.Qobj]:
        """The jump operators, in √(rad/s): decay, and any transit, loss, linewidths and dephasing.

        >>> len(Receiver("dual-band").collapse_operators())
        4
        """
        return [operator.copy() for operator in self._cell.full_model.collapse]

    @working("solving the steady state")
    def steady_state(self, lo: LOFields = None) -> qutip.Qobj:
        """ρ at the cell's entrance, averaged over velocity if ``cell.doppler`` is on.

        - ``lo``: peak LO fields (band,), in a unit such as mV/m.

        >>> receiver = Receiver("dual-band")
        >>> by_qutip = qutip.steadystate(receiver.hamiltonian(), receiver.collapse_operators())
        >>> bool((receiver.steady_state() - by_qutip).norm() < 1e-8)
        True
        """
        return qutip.Qobj(self._cell.full_state(self._cell.tree.parameters(self._point(lo))))

    def response(self, lo: LOFields = None) -> Response:
        """Transmission, photocurrent, gains and noise temperatures, for slow and weak signals.

        - ``lo``: peak LO fields (..., band), in a unit such as mV/m.

        >>> Receiver("dual-band").response().noise_temperature.m_as("K").round(-1)
        array([5170.,  520.])
        """
        readout, fields = self._readout, self._fields(lo)
        arguments.require_room((*fields.shape, fields.shape[-1] + 4), "lo")
        point = self._operating_point(fields)
        at = self._noise.read(fields, steady=point.log_transmission)
        temperature = sensitivity.noise_temperature(readout, at, self._noise.variance(at))[..., 0, :]
        return Response(
            lo=Quantity(fields, "V/m"),
            coherence=point.coherence[()],
            transmission=np.exp(point.log_transmission.value),
            photocurrent=Quantity(point.photocurrent, "A"),
            transconductance=Quantity(point.transconductance, "S"),
            jacobian=Quantity(point.jacobian, "S*m/V"),
            noise_temperature=Quantity(temperature, "K"),
        )

    def link(self, lo: LOFields = None, frequency: QuantityLike | None = None) -> Link:
        """The gains and the noise covariance of the linear model.

        - ``lo``: peak LO fields (..., band), in a unit such as mV/m.
        - ``frequency``: IFs above the LO, in a unit such as kHz. Their axes follow those of the LO points.

        At an IF the gains are complex, the blackbody noise comes from both sidebands, and the covariance is
        that of a whole bandwidth with this density. With no ``frequency``, the gains are real: those at 0 Hz.

        >>> Receiver("dual-band").link().gain.round(-3)
        array([-148000., -468000.])
        >>> abs(Receiver("dual-band").link(frequency="100 kHz").gain).round(-4)
        array([120000., 380000.])
        """
        self._cell.si.require_bands("link")
        fields, elements = self._fields(lo), self._cell.si.array.elements
        hertz = np.zeros(()) if frequency is None else arguments.offsets(frequency, "frequency", "frequency")
        require_finite_noise(self._cell.si, hertz)
        shape = (*fields.shape[:-1], *hertz.shape)
        arguments.require_room((*shape, elements, elements), "lo")
        at = self._noise.read(fields, hertz.ravel(), self._operating_point(fields).log_transmission)
        gain = at.gain.astype(float if frequency is None else complex).reshape(*shape, self._cell.bands)
        return Link(gain, self._noise.covariance(at).reshape(*shape, elements, elements))

    def frequency_response(self, frequency: QuantityLike, lo: LOFields = None) -> Quantity:
        """g(δ), a complex quantity in S of shape (..., frequency, band).

        A weak signal of amplitude E, δ above the LO, gives the photocurrent Re[L·g(δ)·E·exp(iδt)].

        - ``frequency``: δ/2π (frequency,), in a unit such as kHz. A negative one is the lower sideband.
        - ``lo``: peak LO fields (..., band), in a unit such as mV/m.

        >>> Receiver("dual-band").frequency_response(["100 kHz"]).m_as("mS").round(2)
        array([[-0.46+0.33j, -0.32+0.23j]])
        """
        self._cell.si.require_bands("frequency_response")
        fields, hertz = self._fields(lo), arguments.offsets(frequency, "frequency", "frequency")
        shape = (*fields.shape[:-1], *hertz.shape, fields.shape[-1])
        arguments.require_room((*shape, 2), "frequency")
        steady = self._operating_point(fields).log_transmission.value[..., None]
        response = self._readout.transconductance(steady, self._cell.sideband_response(fields, hertz.ravel()))
        return Quantity(response.reshape(shape), "S")

    @working("finding the bandwidth")
    def bandwidth(self, lo: LOFields = None, sideband: Literal["upper", "lower"] = "upper") -> Quantity:
        """The 3 dB bandwidth (band,): the lowest offset from the LO at which |g(δ)| is |g(0)|/√2.

        - ``lo``: peak LO fields (band,), in a unit such as mV/m.
        - ``sideband``: "upper" or "lower".

        It warns if the IF band reaches further, unless ``readout.distortion`` is on.

        >>> Receiver("dual-band").bandwidth().m_as("kHz").round(-1)
        array([140., 140.])
        """
        self._cell.si.require_bands("bandwidth")
        fields, readout = self._point(lo), self._cell.si.readout
        sign = arguments.one_of(sideband, {"upper": 1, "lower": -1}, "sideband")
        self._operating_point(fields)
        widths = bandwidth.bandwidth(self._cell, fields, sign)
        edge = readout.upper_edge
        narrow = np.flatnonzero((widths > 0) & (widths < edge))
        if narrow.size and not readout.distortion:
            atoms = ", ".join(f"{format_si(widths[band], 'frequency', 3)} in bands.{band}" for band in narrow)
            shifted = edge > readout.bandwidth
            what = "readout.if_centre puts the IF band's edge at" if shifted else "readout.bandwidth is"
            warn(
                f"{what} {format_si(edge, 'frequency')}, which exceeds the atoms' 3 dB bandwidth "
                f"({atoms}), so rates from the gain at 0 Hz are too high. Lower it, or set "
                "readout.distortion = true."
            )
        return Quantity(widths, "Hz")

    @working("finding the rise time")
    def rise_time(self, lo: LOFields = None) -> Quantity:
        """The time (band,) from 10 % to 90 % of the photocurrent's change after a small step in a field.

        - ``lo``: peak LO fields (band,), in a unit such as mV/m.

        >>> Receiver("dual-band").rise_time().m_as("us").round(1)
        array([2.5, 2.4])
        """
        self._cell.si.require_bands("rise_time")
        fields = self._point(lo)
        self._operating_point(fields)
        return Quantity(bandwidth.rise_time(self._cell, fields), "s")

    @working("finding the compression field")
    def compression_field(self, lo: LOFields = None, frequency: QuantityLike | None = None) -> Quantity:
        """The peak signal field (band,) at which a tone's gain first strays 1 dB from the linear model.

        The gain may fall or rise by that much; either ends the linear range. The other bands carry no signal.

        - ``lo``: peak LO fields (band,), in a unit such as mV/m.
        - ``frequency``: one IF above the LO, in a unit such as kHz; by default the middle of the IF band.

        >>> Receiver("dual-band").compression_field(frequency="0 Hz").m_as("mV/m").round()
        array([19., 20.])
        """
        self._cell.si.require_bands("compression_field")
        fields = self._point(lo)
        hertz = self._cell.si.readout.if_centre if frequency is None else arguments.one_frequency(frequency)
        self._operating_point(fields)
        return Quantity(compression.compression_field(self._cell, fields, hertz), "V/m")

    def time_response(self, times: QuantityLike, signal: QuantityLike, lo: LOFields = None) -> Quantity:
        """The photocurrent (..., time) under signals of any strength, by the full master equation.

        - ``times``: rising times (time,), in a unit such as µs. The atoms start in the LO's steady state.
        - ``signal``: each band's complex envelope beside its LO, in a unit such as mV/m: (..., time, band),
          joined by a cubic spline, or constant (band,). A tone δ above the LO is E·exp(iδt).
        - ``lo``: peak LO fields (..., band), which are broadcast against the waveforms.

        >>> current = Receiver("dual-band").time_response(["0 us", "2 us"], ["5 mV/m", "0 mV/m"])
        >>> bool(current[1] < current[0])
        True
        """
        self._cell.si.require_bands("time_response")
        seconds = arguments.sample_times(times)
        fields, envelope = arguments.waveforms(self._fields(lo), signal, len(seconds))
        flat = fields.reshape(-1, self._cell.bands), seconds, envelope.reshape(-1, *envelope.shape[-2:])
        light = time_domain.transmission(self._cell, *flat).reshape(envelope.shape[:-1])
        return Quantity(self._readout.clear_photocurrent * light, "A")

    def noise_budget(self, lo: LOFields = None, frequency: QuantityLike | None = None) -> NoiseBudget:
        """One cell's noise by source.

        - ``lo``: peak LO fields (band,), in a unit such as mV/m.
        - ``frequency``: one IF above the LO, in a unit such as kHz; by default 0 Hz.

        >>> Receiver("dual-band").noise_budget().temperature.sum(axis=0).m_as("K").round(-1)
        array([5170.,  520.])
        """
        self._cell.si.require_bands("noise_budget")
        readout, fields, hertz = self._readout, self._point(lo), arguments.one_frequency(frequency)
        require_finite_noise(self._cell.si, hertz)
        at = self._reading(fields, np.array([hertz]))
        variances = self._noise.by_source(at)[:, 0]
        # Light can leave the atoms with less than its shot noise, so their part may be negative.
        density = np.sign(variances) * np.sqrt(np.abs(variances) / readout.variance_per_density)
        return NoiseBudget(
            sources=tuple(source.name for source in self._noise.sources),
            current_density=from_si(density, "current_noise"),
            share=variances / max(variances.sum(), np.finfo(float).tiny),
            temperature=Quantity(sensitivity.noise_temperature(readout, at, variances), "K"),
        )

    def sensitivity(
        self, lo: LOFields = None, frequency: QuantityLike | None = None, rms: bool = False
    ) -> Sensitivity:
        """One cell's sensitivity in V/m/√Hz (..., band), beside its two physical limits.

        - ``lo``: peak LO fields (..., band), in a unit such as mV/m.
        - ``frequency``: IFs above the LO, in a unit such as kHz; by default 0 Hz. Their axes follow those of
          the LO points.
        - ``rms``: give rms fields, as most experiments do, and not peak ones. ``lo`` stays a peak field.

        >>> receiver = Receiver("dual-band")
        >>> receiver.sensitivity().field.m_as("nV/cm/Hz**0.5").round()
        array([6., 9.])
        >>> receiver.sensitivity(frequency="150 kHz", rms=True).field.m_as("nV/cm/Hz**0.5").round()
        array([6., 8.])
        """
        self._cell.si.require_bands("sensitivity")
        fields = self._fields(lo)
        hertz = np.zeros(()) if frequency is None else arguments.offsets(frequency, "frequency", "frequency")
        arguments.require_room((*fields.shape, *hertz.shape, fields.shape[-1] + 4), "lo")
        require_finite_noise(self._cell.si, hertz)
        rms = arguments.flag(rms, "rms")
        return sensitivity.sensitivity(self._adapter, self._reading(fields, hertz.ravel()), hertz.shape, rms)

    @working("finding the most sensitive LO fields")
    def best_lo(self, band: int | None = None, frequency: QuantityLike | None = None) -> Quantity:
        """The peak LO fields (band,) of best sensitivity. It warns if one lies on a bound of its band.

        - ``band``: a band's index from 0, or None for the best geometric mean over all bands.
        - ``frequency``: one IF above the LO, in a unit such as kHz; by default 0 Hz.

        >>> Receiver("dual-band").best_lo(frequency="150 kHz").m_as("mV/m").round()
        array([10., 16.])
        """
        self._cell.si.require_bands("best_lo")
        weights, hertz = arguments.band_weights(band, self._cell.bands), arguments.one_frequency(frequency)
        require_finite_noise(self._cell.si, hertz)
        fields = sensitivity.best_lo(self._adapter, weights, hertz)
        self._operating_point(fields)
        sensitivity.warn_if_on_a_bound(self._cell.si, fields)
        return Quantity(fields, "V/m")

    def spectrum(self, detuning: QuantityLike, laser: Laser = "probe", lo: LOFields = None) -> Spectrum:
        """Transmission against the detuning of one laser.

        - ``detuning``: Δ/2π (detuning,), in a unit such as MHz. It takes the place of the scenario's.
        - ``laser``: "probe", "dressing" or "control".
        - ``lo``: peak LO fields (..., band). Zero fields give the EIT line; an LO splits it.

        With ``cell.sublevels`` it has the EIT peaks of every hyperfine line and isotope, and those of the
        other J of the control's level.

        >>> eit = Receiver("dual-band").spectrum(["0 MHz", "1 MHz"], "control", ["0 V/m", "0 V/m"])
        >>> bool(eit.transmission[0] > eit.transmission[1])
        True
        """
        scanned = arguments.one_of(laser, {one.section: one for one in self._cell.tree.lasers}, "laser")
        fields, detunings = self._fields(lo), arguments.offsets(detuning, "angular", "detuning")
        for end in (detunings.min(initial=0), detunings.max(initial=0)):
            require_rotating_wave("detuning", end, scanned.frequency)
        shape = (*fields.shape[:-1], *detunings.shape)
        arguments.require_room((*shape, fields.shape[-1] + 2, fields.shape[-1] + 2), "detuning")
        coherence, log_transmission = scans.scan(self._cell, fields, laser, detunings.ravel())
        coherence, transmission = coherence.reshape(shape), np.exp(log_transmission.reshape(shape))
        if transmission.size:
            sensitivity.warn_if_opaque(self._cell, fields, float(log_transmission.max()))
        return Spectrum(laser, from_si(detunings, "angular"), transmission, coherence[()])

    @working("finding the field of that splitting")
    def field_from_splitting(
        self, splitting: QuantityLike, band: int = 0, laser: Laser = "control"
    ) -> Quantity:
        """The peak RF field that puts the two highest Autler–Townes peaks of `spectrum` this far apart.

        - ``splitting``: their distance on the scanned laser's axis, in a unit such as MHz; or several.
        - ``band``: the index of the band that the field is in. The other bands have none.
        - ``laser``: the one that is scanned: "control", "probe" or "dressing".

        >>> round(Receiver("dual-band").field_from_splitting("40 MHz").m_as("V/m"), 1)
        2.2
        """
        self._cell.si.require_bands("field_from_splitting")
        arguments.one_of(laser, self._cell.si.lasers, "laser")
        band, distances = arguments.band_index(band, self._cell.bands), arguments.splittings(splitting)
        require_rotating_wave("splitting", distances.max(initial=0), self._cell.tree.lasers[0].frequency)
        fields = [field_from_splitting(self._cell, one, band, laser) for one in distances.ravel().tolist()]
        return Quantity(np.reshape(fields, distances.shape) if distances.ndim else fields[0], "V/m")

    def level_diagram(self, lo: LOFields = None) -> LevelDiagram:
        """The levels and the fields between them.

        - ``lo``: peak LO fields (band,), in a unit such as mV/m.

        >>> round(Receiver("dual-band").level_diagram().couplings[2].rabi.m_as("MHz"), 2)
        0.74
        """
        return printing.level_diagram(self._cell.tree, self._point(lo))

    @working("checking against QuTiP")
    def validate(self) -> list[Check]:
        """Check the fast solver against QuTiP on this cell, with a check for each effect that is on.

        `study.validate` adds the check of the delivered rates.

        >>> all(check.passed for check in Receiver("dual-band").validate())
        True
        """
        self._cell.si.require_bands("validate")
        return validation.validate(self._cell)

    def _fields(self, lo: LOFields) -> Floats:
        fields = arguments.lo_fields(lo, self._cell.lo)
        sensitivity.warn_if_too_strong(self._cell.si, fields)
        return fields

    def _point(self, lo: LOFields) -> Floats:
        fields = arguments.lo_point(lo, self._cell.lo)
        sensitivity.warn_if_too_strong(self._cell.si, fields)
        return fields

    def _operating_point(self, fields: Floats) -> OperatingPoint:
        """The operating point, with a warning if the receiver has no gain there."""
        point = self._readout.operating_point(*lo_map(self._cell, fields))
        sensitivity.warn_if_no_gain(self._cell, fields, *point.log_transmission[:2])
        return point

    def _reading(self, fields: Floats, hertz: Floats) -> Reading:
        """Gains and noise at the IFs (F,), with the same warning."""
        if not hertz.any():
            return self._noise.read(fields, hertz, self._operating_point(fields).log_transmission)
        signals = self._noise.signals(fields, hertz)
        slopes = np.abs(signals.upper).max(axis=-2)
        sensitivity.warn_if_no_gain(self._cell, fields, signals.log_transmission, slopes)
        return self._noise.reading(fields, hertz, signals)

"""The qubits' own frequencies, rates and times."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from qiskit_nonmarkov.inference.core.estimate import Estimate, join_reasons
from qiskit_nonmarkov.inference.decide import couplings
from qiskit_nonmarkov.inference.model.likelihood import in_superposition
from qiskit_nonmarkov.inference.model.model import Key, Model
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.physics.environment import Environment
from qiskit_nonmarkov.physics.sequences import PulseSequence, cpmg
from qiskit_nonmarkov.physics.two_state import Value

# A value whose error is a larger share of it than this is barely constrained.
MAX_RELATIVE_ERROR = 1 / 3
IMPRECISE = "the data barely constrain it"

# An imperfection gets a row of its own from this many standard errors.
SHOWN_FROM = 4.0


def main_row(
    fit: Fit,
    name: str,
    value: float,
    error: float,
    unit: str,
    doubt: str | None = None,
    note: str | None = None,
) -> Estimate:
    """A row of the main qubit, which shares every doubt about the model."""
    doubt = fit.dead or join_reasons(fit.doubt, doubt)
    return Estimate(name, value, fit.qubits[:1], error, unit, doubt, note, fit.goodness.chisq)


def frequencies(fit: Fit) -> list[Estimate]:
    """``omega_0``, the centre of the lines, and ``detuning``, the line with spectators in |0⟩."""
    prepared = fit.observations.preparations[0]
    unknown = [k for k in fit.likelihood.unlabelled if k not in fit.model.coupled]
    resting = [
        fit.qubits[k] for k in unknown if not in_superposition(fit.likelihood.prepared(k)).any()
    ]
    excited = [fit.qubits[k] for k in unknown if prepared[k - 1] > 0.99]
    guessed = [
        k
        for k in fit.model.coupled
        if k in fit.likelihood.unlabelled and couplings.coupling(fit, k).doubt
    ]
    aliases = None
    if fit.search.spectrum.aliased:
        aliases = (
            f"evenly spaced delays: assumes a detuning under {couplings.nyquist_khz(fit):.0f} kHz"
        )
    quantities: list[tuple[str, Callable[[Model], Value], float, str, list[int]]] = [
        ("omega_0", lambda model: model.environment(prepared).omega_0, 1, "rad/s", resting),
        # RamseyXY counts the other way: it reports the drive's frequency minus the qubit's.
        (
            "detuning",
            lambda model: model.main["frequency"],
            -1 / (2 * np.pi),
            "Hz",
            excited,
        ),
    ]
    rows = []
    for name, quantity, scale, unit, shifted in quantities:
        value, error = fit.estimate(quantity, across_models=not fit.ambiguity)
        is_vague = error * fit.duration > couplings.MAX_PHASE_ERROR / 2
        doubt = "other values fit about as well" if is_vague else None
        if name == "detuning" and (guessed or excited):
            doubt = "it needs the spectators' couplings, which are in doubt"
        if fit.context.detuning_is_unknown:
            doubt = "it includes the detuning that was applied, which these data do not state"
        doubt = fit.ambiguity or doubt
        note = f"includes the unmeasured ZZ shift of the qubits {shifted}" if shifted else None
        note = join_reasons(note, "includes the applied detuning" if fit.context.detuning else None)
        rows.append(
            main_row(
                fit,
                name,
                value * scale,
                error * abs(scale),
                unit,
                doubt,
                join_reasons(note, aliases),
            )
        )
    return rows


def transverse_rate(fit: Fit) -> Estimate:
    """Γ₀ = γ↓/2 + 2γφ, which is 1/T2 without ZZ and without the mechanisms that were found."""
    value, error = fit.estimate(lambda model: model.main["dephasing"] + model.main["decay"] / 2)
    return main_row(fit, "transverse_rate", value, error, "1/s", _imprecise(fit, value, error))


def gamma_phi(fit: Fit, relaxation: Estimate) -> Estimate:
    """γφ, given the main qubit's ``gamma_down``."""
    value, error = fit.estimate(lambda model: model.main["dephasing"] / 2)
    if np.isnan(relaxation.value):
        value = error = np.nan
    needs = relaxation.doubt and "it needs gamma_down, which is in doubt"
    return main_row(
        fit, "gamma_phi", value, error, "1/s", join_reasons(transverse_rate(fit).doubt, needs)
    )


def gamma_down(fit: Fit, position: int, other_doubt: str | None = None) -> Estimate:
    """γ↓ of the qubit at `position`."""
    qubits, note, chisq = fit.qubits[position : position + 1], None, fit.goodness.chisq
    value, error = fit.estimate(lambda model: model[position, "decay"])
    if fit.observations.relaxation_is_measured(position):
        goodness, readout = fit.population_goodness(position), fit.readouts[position]
        error, chisq = (
            error * np.sqrt(max(goodness.dispersion / fit.goodness.dispersion, 1)),
            goodness.chisq,
        )
        misfit = (
            f"the decay is not exponential (reduced χ² {chisq:.3g})" if goodness.misfit else None
        )
        doubt = readout.doubt or misfit or other_doubt or _imprecise(fit, value, error)
        # The coherence cells also pull on this rate, and on the readout if it is not calibrated.
        if readout.origin == "none" or (fit.goodness.misfit and (position or fit.model.exchanges)):
            doubt = doubt or fit.doubt
        if position == 0 and fit.model.exchanges:
            note = "the qubit's own rate, without what the defect takes"
    elif position in fit.model.coupled:
        paired = couplings.coupling(fit, position)
        qubits, doubt = paired.qubits[1:], paired.doubt or _imprecise(fit, value, error)
        note = "inferred from the main qubit's coherence"
        if fit.qubits[position] in fit.known_t1:
            note += " and the T1 given"
    else:
        value, error, doubt = np.nan, np.nan, "this qubit's decay was not measured in Z"
    return Estimate("gamma_down", value, qubits, error, "1/s", doubt, note, chisq)


def relaxation_time(fit: Fit, relaxation: Estimate) -> Estimate:
    """T1, from a ``gamma_down`` row. Beside a defect it is when 1/e of the population is left."""
    if relaxation.qubits == fit.qubits[:1] and fit.model.exchanges:
        value, error = _decay_time(fit, lambda alone, times: _upper_hull(alone.excited(times)))
        return main_row(
            fit,
            "relaxation_time",
            value,
            error,
            "s",
            "a defect makes the relaxation non-exponential",
        )
    return as_time(relaxation, "relaxation_time")


def as_time(rate: Estimate, name: str) -> Estimate:
    """The inverse of a rate. One that may be zero gives only a lower limit, which is no value."""
    value, error = max(rate.value, 1e-3), rate.error or 0.0
    doubt = rate.doubt or (IMPRECISE if error > MAX_RELATIVE_ERROR * value else None)
    # Towards longer times the error of an inverse is larger than its slope says.
    spread = error / (value * max(value - error, value / 2))
    return replace(rate, name=name, value=1 / value, error=spread, unit="s", doubt=doubt)


def coherence_times(fit: Fit) -> list[Estimate]:
    """The 1/e times of the envelope and of a Hahn echo, with the spectators in |0⟩."""
    rows, is_echoed = [], any(idles.pulses[0] for idles in fit.observations.idles)
    for name, curve in (
        ("ramsey_time", lambda alone, times: _upper_hull(alone.envelope(times))),
        (
            "echo_time",
            partial(_echoed, cpmg(1)),
        ),
    ):
        value, error = _decay_time(fit, curve)
        doubt = IMPRECISE if not error < MAX_RELATIVE_ERROR * value else None
        if name == "ramsey_time" and not fit.observations.has_ramsey_sweep:
            continue
        if fit.model.exchanges:
            doubt = "a defect makes the decay oscillate, so that it has no one time"
        if name == "echo_time" and not is_echoed:
            doubt = "it is the model's prediction: no echo was measured"
        rows.append(main_row(fit, name, value, error, "s", doubt))
    return rows


def train_time(fit: Fit, sequence: PulseSequence) -> Estimate:
    """``cpmg_time``: the 1/e time under a pulse train, without the errors of the pulses."""
    value, error = _decay_time(fit, partial(_echoed, sequence))
    doubt, count = (
        None if error < MAX_RELATIVE_ERROR * value else IMPRECISE,
        len(sequence),
    )
    row = main_row(fit, "cpmg_time", value, error, "s", doubt, f"with {count} pulse(s)")
    return replace(row, extra={"pulses": count})


def _echoed(sequence: PulseSequence, alone: Environment, times: np.ndarray) -> np.ndarray:
    return _upper_hull(np.abs(alone.coherence(times, (sequence,))))


def imperfections(fit: Fit) -> list[Estimate]:
    """The spectators' stray population and the readout crosstalk, where they are significant."""
    rows, read = [], list(filter(fit.observations.is_read, range(1, len(fit.qubits))))
    if fit.dead or not read:
        return []
    value, error = fit.estimate(lambda model: sum(model[k, "reset"] for k in read) / len(read))
    if value > SHOWN_FROM * error:
        rows.append(main_row(fit, "thermal_population", value, error, ""))
    for k in read:
        for name, order in (("crosstalk_to_main", (k, 0)), ("crosstalk_from_main", (0, k))):
            value, error = fit.estimate(partial(_mean_crosstalk, (k, name)))
            if abs(value) > SHOWN_FROM * error:
                note = "the first qubit, when excited, shifts the second one's chance of reading 1"
                row = main_row(fit, "readout_crosstalk", value, error, "", note=note)
                rows.append(replace(row, qubits=tuple(fit.qubits[j] for j in order)))
    return rows


def _mean_crosstalk(key: Key, model: Model) -> Value:
    return model[key] * (1 - model.main["crosstalk_shape"] / 2)


def _decay_time(
    fit: Fit, curve: Callable[[Environment, np.ndarray], np.ndarray]
) -> tuple[float, float]:
    times = fit.duration * np.geomspace(1e-3, 1e3, 150)

    def crossing(model: Model) -> np.ndarray:
        main = model.main
        alone = Environment(main["frequency"], main["decay"], main["dephasing"], (), model.terms)
        # On these axes an exponential and a Gaussian are both straight lines.
        depths = np.log(-np.log(curve(alone, times).clip(1e-200, 1 - 1e-12)))
        return np.exp([np.interp(0, depth, np.log(times)) for depth in depths])

    value, error = fit.estimate(crossing)
    if value > 0.99 * times[-1]:
        return value, value
    return value, error / max(1 - error / value, 0.5)


def _upper_hull(curves: np.ndarray) -> np.ndarray:
    return np.maximum.accumulate(curves[:, ::-1], axis=1)[:, ::-1]


def _imprecise(fit: Fit, rate: float, error: float) -> str | None:
    """A rate near zero is a finding if its error is small against the inverse of the sweep."""
    return IMPRECISE if error > max(MAX_RELATIVE_ERROR * rate, 0.1 / fit.duration) else None

"""Estimate today's noise from earlier measurements.

A qubit's T1 departs from its usual value by about 20% from one day to the next, and now and then it
collapses. In IBM's calibration history of ibm_fez, a fifth of a collapse is left after one day, a
tenth after two and a twentieth after four. The usual value holds for months. So a measured rate
fades within a day or two to the geometric mean of itself and the backend's listed value, and after
`EXPIRY` only the listed value is used.

Detunings and ZZ age by other rules, which are in `known_noise`.
"""

import math
import warnings
from dataclasses import replace
from datetime import UTC, datetime, timedelta

from qiskit_nonmarkov.backend.listing import Listing
from qiskit_nonmarkov.noise.device_noise import DeviceNoise
from qiskit_nonmarkov.noise.records import Coherence, GatesAndReadout, NoiseTerm, Part, Relaxation

# In hours. Half of a departure from the usual value is gone after this time.
_HALF_GONE_AFTER = 6.0
# The histories that we have show nothing beyond this age, so an older run gives way to the listing.
EXPIRY = timedelta(days=90)
# A measured value that is further from the listed one than this factor has caught a passing event.
_LARGEST_LASTING_FACTOR = 2.0
# A defect (TLS), or a qubit's lack of signal, is forgotten once its `persistence` is below this.
# That takes about five days.
_LEAST_PERSISTENCE = 0.05


def age_in_hours(part: Part) -> int:
    """Return a record's age in whole hours.

    It is rounded down so that a seeded transpilation gives the same circuit when it is repeated
    within the same hour of that age.
    """
    return max((datetime.now(UTC) - part.measured_at) // timedelta(hours=1), 0)


def persistence(part: Part) -> float:
    """Return ρ = 1/(1 + age/6 h), the fraction of a departure from the usual value that is left."""
    return 1 / (1 + age_in_hours(part) / _HALF_GONE_AFTER)


def as_of_today(noise: DeviceNoise, listing: Listing) -> DeviceNoise:
    """Return the noise with its rates, readout errors and defects faded by their age.

    Slow noise, frequency collisions and the effects of readouts stay as measured. Records older
    than `EXPIRY` are dropped with a warning, unless the backend lists no T1 that could replace
    them. A qubit that gave no signal may have recovered, so its records of that run are dropped
    after about five days.

    Args:
        noise: The noise as it was measured.
        listing: The backend's listed calibration, towards which the measurements fade.
    """
    oldest = datetime.now(UTC) - EXPIRY
    expired = {part.measured_at for part in noise.parts if listing.t1 and part.measured_at < oldest}
    if expired:
        warnings.warn(
            f"What was measured up to {max(expired):%Y-%m-%d} is more than {EXPIRY.days} days old. "
            "The backend's listed calibration is used in its place.",
            stacklevel=3,
        )
    silent = {
        (model.qubits, model.run)
        for model in noise.all_of(Coherence)
        if not model.has_signal and persistence(model) < _LEAST_PERSISTENCE
    }
    parts = [
        _faded(part, listing) if age_in_hours(part) else part
        for part in noise.parts
        if part.measured_at not in expired and (part.qubits, part.run) not in silent
    ]
    return replace(noise, parts=tuple(parts))


def _faded(part: Part, listing: Listing) -> Part:
    """Return one record with its rate or readout error moved towards the listed value."""
    qubit = part.qubits[0]
    lasting = persistence(part)
    listed_decay = 1 / listing.t1.get(qubit, math.inf)
    if isinstance(part, Relaxation):
        rate = _towards_listed(part.rate, listed_decay, lasting)
        return replace(part, rate=rate, terms=_weakened(part.terms, lasting))
    if isinstance(part, Coherence):
        # A pure dephasing rate may be zero, so 1/T2 is compared in its place.
        of_decay = 0.0 if part.includes_relaxation else listed_decay / 2
        listed_rate = 1 / listing.t2.get(qubit, math.inf)
        rate = _towards_listed(part.dephasing + of_decay, listed_rate, lasting)
        terms = _weakened(part.terms, lasting)
        return replace(part, dephasing=max(rate - of_decay, 0.0), terms=terms)
    if isinstance(part, GatesAndReadout) and part.readout_error:
        # A listed readout error includes the errors of the preparation.
        measured = sum(part.readout_error) + part.preparation_error
        listed = sum(listing.readout_error.get(qubit, ()))
        factor = _towards_listed(measured, listed, lasting) / measured if measured > 0 else 1.0
        false_one, false_zero = part.readout_error
        return replace(
            part,
            readout_error=(factor * false_one, factor * false_zero),
            preparation_error=factor * part.preparation_error,
        )
    return part


def _towards_listed(measured: float, listed: float, lasting: float) -> float:
    """Return the best guess of today's value of a rate or an error probability.

    With δ = ln(measured/listed), and δ' for δ clipped to ±ln 2, the guess is

        listed·exp(ρ·δ + (1 − ρ)·δ'/2).

    The listed value scatters around the usual one as much as the measured one does, so an old
    measurement still counts half. The clip keeps a passing collapse out of that average.

    Args:
        measured: The measured value. It is returned unchanged unless both values are positive.
        listed: The backend's value, in the same unit.
        lasting: The `persistence` ρ of the measurement.
    """
    if measured <= 0 or listed <= 0:
        return measured
    step = math.log(measured / listed)
    usual_step = math.copysign(min(abs(step), math.log(_LARGEST_LASTING_FACTOR)), step) / 2
    return listed * math.exp(lasting * step + (1 - lasting) * usual_step)


def _weakened(terms: tuple[NoiseTerm, ...], lasting: float) -> tuple[NoiseTerm, ...]:
    """Return the noise mechanisms, with the effect of any that takes energy scaled by `lasting`.

    Defects and a T1 that varies from shot to shot come and go as a collapse of T1 does, whereas
    slow dephasing noise stays. A mechanism's strength is its first parameter. The error grows with
    the square of a coupling, which is therefore scaled by √lasting, and linearly with a fraction of
    shots or a variance.
    """
    kept = []
    for term in terms:
        if not term.takes_energy:
            kept.append(term)
        elif lasting >= _LEAST_PERSISTENCE:
            name, parameter = next(iter(term.term.mechanism.parameters.items()))
            factor = math.sqrt(lasting) if parameter.is_frequency else lasting
            kept.append(replace(term, values=term.values | {name: factor * term.values[name]}))
    return tuple(kept)

"""What earlier runs still say about a device today.

A qubit's T1 departs from its usual value by about 20% from one day to the next, and now and then it
collapses. IBM's history of ibm_fez keeps a fifth of a collapse after one day, a tenth after two and
a twentieth after four. The usual value holds for months. So a measurement fades: within a day to an
average of itself and the backend's listed value, and in the end to the listed value alone.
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
# A defect, or the silence of a qubit, is forgotten once it is less likely than this to last.
_LEAST_PERSISTENCE = 0.05


def age_in_hours(part: Part) -> int:
    """In whole hours, so that a transpilation which is repeated gives the same circuit."""
    return max((datetime.now(UTC) - part.measured_at) // timedelta(hours=1), 0)


def persistence(part: Part) -> float:
    """ρ = 1/(1 + age/6 h), the share of a departure from the usual value that is still there."""
    return 1 / (1 + age_in_hours(part) / _HALF_GONE_AFTER)


def as_of_today(noise: DeviceNoise, listing: Listing) -> DeviceNoise:
    """The noise with its rates, readout errors and defects faded by their age.

    Expired runs are left out with a warning, unless the backend lists no T1 to stand in for them.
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
    """The best guess of today's value of a rate or an error.

    With δ = ln(measured/listed) and ρ = `lasting`, it is listed·exp(ρ·δ + (1 − ρ)·δ/2). The second
    term is there because the listed value scatters around the usual one as much as ours does. Its δ
    is cut at a factor of two.
    """
    if measured <= 0 or listed <= 0:
        return measured
    step = math.log(measured / listed)
    usual_step = math.copysign(min(abs(step), math.log(_LARGEST_LASTING_FACTOR)), step) / 2
    return listed * math.exp(lasting * step + (1 - lasting) * usual_step)


def _weakened(terms: tuple[NoiseTerm, ...], lasting: float) -> tuple[NoiseTerm, ...]:
    """Mechanisms that take energy come and go as a collapse of T1 does. Slow noise stays.

    The size of such a mechanism is its first parameter. An error grows with the square of a
    coupling, and in proportion to a share or a variance.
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

"""The errors of gates, preparation and measurements: measured where a run has them, else listed."""

import math

from qiskit.providers import QubitProperties
from qiskit.transpiler import InstructionProperties, Target

from qiskit_nonmarkov.backend.instructions import MEASURE, coherence_limit
from qiskit_nonmarkov.backend.listing import Listing
from qiskit_nonmarkov.circuits.hardware.known_noise import KnownNoise
from qiskit_nonmarkov.noise.device_noise import DeviceNoise
from qiskit_nonmarkov.noise.records import GatesAndReadout, ReadoutError

# The readout errors of a qubit that gave no signal: each reading is a coin toss.
_BY_CHANCE = 0.5, 0.5


class OperationErrors:
    """The errors of a device's operations, apart from the decay that goes on at all times.

    T1 and T2 are counted over the whole circuit, also during gates. A listed gate error includes
    that decay, so it is subtracted here in order not to count twice.
    """

    def __init__(
        self, target: Target, listing: Listing, noise: DeviceNoise, known: KnownNoise
    ) -> None:
        self._target = target
        self._listing = listing
        self._noise = noise
        self._known = known
        times = [self._times_when_listed(qubit) for qubit in range(target.num_qubits)]
        self._when_listed = Target(num_qubits=target.num_qubits, qubit_properties=times)

    def listed(self, name: str, qubits: tuple[int, ...]) -> InstructionProperties:
        """Return an instruction's listed duration and error, each of which may be None."""
        entries = self._target.get(name, {})
        return entries.get(qubits) or entries.get(None) or InstructionProperties()

    def depolarizing(self, name: str, qubits: tuple[int, ...]) -> float:
        """Return the probability that a gate leaves its qubits fully mixed.

        It is r/(1 − 2⁻ⁿ) on n qubits, where r is the listed average error minus the coherence limit
        of the listed T1 and T2. If a run found a larger error of the π pulse than is listed, the
        difference is added for `x`.
        """
        listed = self.listed(name, qubits)
        error = listed.error or 0.0
        excess = max(error - coherence_limit(self._when_listed, qubits, listed.duration or 0), 0)
        if name == "x":
            excess += max(self._known.qubits[qubits[0]].channel.pulse_loss / 2 - error, 0)
        return min(excess / (1 - 0.5 ** len(qubits)), 1.0)

    def misreading(self, name: str, qubit: int) -> ReadoutError:
        """Return P(1|0) and P(0|1) of the measurement instruction `name` on a qubit.

        Measured values are preferred to listed ones. A variant such as `measure_2` adds whatever
        its listed error exceeds that of the plain `measure` by.
        """
        coherence = self._noise.qubit(qubit).coherence
        if coherence and not coherence.has_signal:
            return _BY_CHANCE
        measured = self._measured(qubit).readout_error
        false_one, false_zero = measured or self._listing.readout_error[qubit]
        of_this, plain = (self.listed(n, (qubit,)).error or 0.0 for n in (name, MEASURE))
        further = max(of_this - plain, 0.0)
        return min(false_one + further, 1.0), min(false_zero + further, 1.0)

    def preparation_error(self, qubit: int) -> float:
        """Return the measured probability that a qubit starts in |1⟩.

        It is 0 without a measurement, since a listed readout error already includes it.
        """
        return min(max(self._measured(qubit).preparation_error, 0.0), 1.0)

    def crosstalk(self, qubit: int) -> dict[int, float]:
        """Return what each other qubit in |1⟩ adds to this qubit's probability of reading 1."""
        return dict(self._measured(qubit).crosstalk)

    def _measured(self, qubit: int) -> GatesAndReadout:
        """Return the qubit's measured imperfections, or an empty record if there are none to trust.

        A fit that is in doubt may have blamed the readout for something else.
        """
        part = self._noise.part(GatesAndReadout, qubit)
        if part is None or self._noise.qubit(qubit).doubts:
            return GatesAndReadout(qubits=(qubit,))
        return part

    def _times_when_listed(self, qubit: int) -> QubitProperties:
        """Return the T1 and T2 behind the listed gate errors: as listed, or else as measured."""
        environment = self._known.qubits[qubit].channel.environment
        t1, t2 = (
            1 / float(rate) if rate else math.inf
            for rate in (environment.decay, environment.transverse_rate)
        )
        return QubitProperties(self._listing.t1.get(qubit, t1), self._listing.t2.get(qubit, t2))

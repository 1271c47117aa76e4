"""The simulator as a Qiskit backend.

`IdleNoiseSimulator.run` schedules each circuit, splits its qubits into independent groups, chooses
a method for each group, and samples the shots. Aer supplies only the backend and job interfaces.
"""

import copy
import hashlib
import re
import secrets
import uuid
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import IfElseOp
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.providers import BackendV2, QubitProperties
from qiskit.result import Result
from qiskit.transpiler import InstructionProperties, Target
from qiskit_aer import AerJob, AerSimulator

from qiskit_nonmarkov.backend.listing import Listing
from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.noise.records import ZZCoupling
from qiskit_nonmarkov.simulator.arguments import Hidden, PairRecords, PerPair, PerQubit
from qiskit_nonmarkov.simulator.clock import Clock
from qiskit_nonmarkov.simulator.device import Device
from qiskit_nonmarkov.simulator.events import Event
from qiskit_nonmarkov.simulator.groups import independent_groups
from qiskit_nonmarkov.simulator.methods import TooWide, method_for
from qiskit_nonmarkov.simulator.outcomes import (
    GroupRun,
    JobInterval,
    exact_distribution,
    sampled_result,
)
from qiskit_nonmarkov.simulator.realistic import realistic_noise
from qiskit_nonmarkov.simulator.timeline import Operations, schedule
from qiskit_nonmarkov.simulator.twin import give_durations, twin_parameters
from qiskit_nonmarkov.store.sources import Runs, noise_of

# Qiskit numbers unnamed circuits by a counter of the process, which must not reach the seed.
_AUTOMATIC_NUMBER = re.compile(r"-\d+")
# In seconds. A longer gate or feedforward time was surely given in another unit, and is refused.
_LONGEST_OPERATION = 1e-4


class IdleNoiseSimulator(AerSimulator):
    r"""A backend on which ZZ coupling and relaxation act jointly on every waiting qubit.

    Between gates, the qubits follow equations 44 and 45 of the paper, extended to every coupled
    pair and to the further noise below. With :math:`n = |1\rangle\langle 1|`, the Hamiltonian is

    .. math::

        H = 2\pi \sum_q \Delta_q n_q + 2\pi \sum_{a<b} f_{zz}^{ab}\, n_a n_b,

    where :math:`\Delta` is ``detuning``. A qubit evolves whenever it waits, whether in a delay or
    for other qubits. A gate acts in the middle of its duration. A qubit that the circuit does not
    use stays in its ground state. A defect is a two-level system (TLS) that exchanges energy with a
    qubit.

    Each per-qubit argument is one number for all qubits, a list with one entry per qubit, or a
    dictionary by qubit. The defaults of a dictionary's keys are given in brackets.

    Args:
        num_qubits: The size of the device.
        f_zz: The ZZ shift J/π in Hz, by pair of qubits. The pairs are also the coupling map.
        t1: The relaxation time, in seconds. By default there is no relaxation.
        t2: The coherence time in seconds, without ZZ and without any of the noise below. By default
            it is 2·T1.
        relaxation_spread: The standard deviation of 1/T1 from shot to shot, over its mean. The
            rates have a gamma distribution, and ``t1`` is the inverse of their mean.
        relaxation_wander: The relative standard deviation of a rate that wanders with a 1/f
            spectrum below 1 Hz. The value is typical of a job of a minute, and ``t1`` is the
            inverse of the job's mean rate.
        relaxation_switches: By qubit, a dictionary or a list of them. The rate switches between two
            values whose ratio is ``factor``, and keeps each for about ``dwell`` seconds (5).
        detuning: The qubit's frequency minus that of its drive in Hz, while all neighbours and
            fluctuators are in their ground state. The result ``detuning`` has the opposite sign, as
            in Qiskit's ``RamseyXY``.
        beat_frequency: The shift ν, in Hz. In each shot the qubit's frequency is off by +ν or −ν.
        beat_imbalance: The probability of +ν minus that of −ν.
        second_states: By qubit, a dictionary or a list of them. With the probability ``share``, the
            qubit spends a whole shot in a state with another ``t1`` in seconds, another
            ``beat_frequency`` in Hz, or both. Its pure dephasing rate stays the same. The states of
            a list occur independently, and where they coincide, their changes of 1/T1 and of the
            beat add up, to no less than 0. A spread, wander or switch of the rate multiplies the
            rate in every state.
        fluctuators: By qubit, a dictionary or a list of them. A fluctuator shifts the qubit by
            ``splitting`` Hz in its state 1, where it starts with the probability ``population``
            (0.5). ``rate`` (0) is the sum of its two switching rates in 1/s, and ``equilibrium`` is
            the population that it tends to, by default the initial one.
        defects: By qubit, a dictionary or a list of them. A defect exchanges energy with the qubit
            at g/2π = ``coupling`` Hz, lies ``detuning`` Hz (0) above it, and relaxes in
            ``lifetime`` seconds (never).
        collisions: By pair of qubits, a dictionary. The two exchange energy at g/2π = ``coupling``
            Hz, and the second is tuned and driven ``detuning`` Hz (0) above the first.
        slow_noise: The standard deviation of Gaussian noise on the frequency, in Hz.
        noise_correlation_time: The correlation time of ``slow_noise`` in seconds, which makes it an
            Ornstein–Uhlenbeck process. By default that noise is fixed within a shot.
        flicker_noise: The amplitude A in Hz of frequency noise with the one-sided spectrum A²/f,
            from 1 Hz up.
        frequency_wander: The RMS in Hz that 1/f noise below 1 Hz typically has within a job of a
            minute, around ``detuning``. A value of 2.2·A continues ``flicker_noise``.
        line_frequency: The frequency of a periodic modulation of the qubit's frequency, in Hz.
        line_amplitude: The amplitude of that modulation, in Hz.
        readout_error: One probability for both errors, or per qubit a pair ``(P(1|0), P(0|1))``.
        readout_crosstalk: What an excited qubit adds to a neighbour's chance of reading 1. It is
            one number for all coupled pairs, or a dictionary by (excited qubit, read qubit).
        readout_effects: By (idle qubit, read qubit), a dictionary. Each measurement of the second
            acts on the first as ``rz(phase)``, flips its phase with the chance ``dephasing`` and
            depolarizes it so that it flips with the chance ``flip`` (all 0). These effects are
            spread over the first ``pulse_share`` (0.5) of the instruction. A reset has none.
        preparation_error: The probability that a qubit which the circuit uses starts excited.
        thermal_population: The excited population towards which a qubit relaxes.
        gate_duration: The duration in seconds of every one-qubit gate but rotations about Z. By
            default gates take as long as ``target`` says.
        over_rotation: The fraction by which one-qubit gates turn too far, except about Z.
        listed_operations: Whether gates have the errors that ``target`` lists, measurements and
            resets their listed durations, and ``measure_2`` its larger error. Otherwise gates have
            no error but ``over_rotation``, and measurements and resets take no time.
        feedforward_time: The time from the end of a measurement to a gate that depends on it, in
            seconds.
        changes: By the fraction of a job that has passed, the arguments that take new values from
            then on. ``{0.5: {"detuning": 12e3}}`` is a jump, and many small steps are a drift.
        interleave: Whether a job runs shot 0 of every circuit, then shot 1, and so on, as IBM's
            devices do. Otherwise it runs one circuit after the other.
        seed: The seed that makes a run repeatable. Each circuit still gets its own shot noise, even
            if it occurs twice in a job. For independent repetitions, change the seed.
        target: The gates, timing grid and coupling map. By default the gates are ``rz``, ``sx``,
            ``x`` and ``cx``, on a grid of 1 ns.
        name: The backend's name in results.

    Raises:
        InputError: If an argument is malformed or out of range, or ``t2`` exceeds twice ``t1``.

    >>> backend = IdleNoiseSimulator(2, f_zz={(0, 1): 50e3}, t1=200e-6, seed=1)
    >>> circuit = QuantumCircuit(2, 1)
    >>> _ = circuit.x(0), circuit.delay(200, 0, unit="us"), circuit.measure(0, 0)
    >>> round(backend.probabilities(circuit)["1"], 4)
    0.3679
    """

    # The backend that `from_backend` copied, and the name of the device that `from_experiment_data`
    # describes.
    snapshot: BackendV2 | None = None
    twin_of: str | None = None

    # This class must derive from AerSimulator: Qiskit Runtime replaces any other local backend by a
    # simulator without ZZ.

    def __init__(
        self,
        num_qubits: int,
        *,
        f_zz: PerPair | None = None,
        t1: PerQubit | None = None,
        t2: PerQubit | None = None,
        relaxation_spread: PerQubit | None = None,
        relaxation_wander: PerQubit | None = None,
        relaxation_switches: Hidden | None = None,
        detuning: PerQubit | None = None,
        beat_frequency: PerQubit | None = None,
        beat_imbalance: PerQubit | None = None,
        second_states: Hidden | None = None,
        fluctuators: Hidden | None = None,
        defects: Hidden | None = None,
        collisions: PairRecords | None = None,
        slow_noise: PerQubit | None = None,
        noise_correlation_time: PerQubit | None = None,
        flicker_noise: PerQubit | None = None,
        frequency_wander: PerQubit | None = None,
        line_frequency: PerQubit | None = None,
        line_amplitude: PerQubit | None = None,
        readout_error: PerQubit | None = None,
        readout_crosstalk: float | PerPair | None = None,
        readout_effects: PairRecords | None = None,
        preparation_error: PerQubit | None = None,
        thermal_population: PerQubit | None = None,
        gate_duration: float | None = None,
        over_rotation: PerQubit | None = None,
        listed_operations: bool = False,
        feedforward_time: float = 0.0,
        changes: Mapping[float, Mapping[str, Any]] | None = None,
        interleave: bool = True,
        seed: int | None = None,
        target: Target | None = None,
        name: str = "idle_noise_simulator",
    ) -> None:
        if not isinstance(num_qubits, int | np.integer) or num_qubits < 1:
            raise InputError(f"num_qubits must be a positive integer, got {num_qubits!r}.")
        _check_duration("gate_duration", gate_duration or 0.0)
        _check_duration("feedforward_time", feedforward_time)
        self._starts, self._devices = Device.over_time(num_qubits, dict(locals()), changes or {})
        self._device = self._devices[0]
        self._interleave = interleave
        self._seed = seed
        # Without a seed, the parts in which a job is run must still share their wander.
        self._clock_seed = secrets.randbits(63) if seed is None else seed
        self._rep_delay = Listing().rep_delay
        self._repeats: Counter[bytes] | None = None
        if target is None:
            target = _default_target(self._device, gate_duration or 0.0)
        self._operations = Operations(target, gate_duration, listed_operations, feedforward_time)
        super().__init__(target=target)
        self.name = name

    @classmethod
    def from_backend(cls, backend: BackendV2, *, realistic: bool = False, **options: Any) -> Self:
        """Build a simulator with a backend's gates, timing, T1, T2, readout errors and ZZ.

        Every qubit is tuned, so it has no detuning while its neighbours are in the ground state. T2
        is capped at 2·T1. IBM does not document the sign of its ``zz`` entries, and we take
        ``f_zz`` to be their negative.

        Args:
            backend: The backend whose listed calibration is copied.
            realistic: Whether to add noise that real chips have and no calibration lists, such as
                1/f noise, wander, beats, noise lines, defects and crosstalk. It is drawn from the
                option ``seed``. Gates, measurements and resets then have their listed errors and
                durations.
            **options: Further arguments of the constructor, which replace the backend's values.
                Experiments still plan from what ``backend`` lists, as they would on a device that
                has changed since its calibration.

        Returns:
            The simulator, with the backend's name.

        Raises:
            InputError: If an option is malformed or out of range.
        """
        listing = Listing.of(backend)
        known = {name: getattr(listing, name) for name in ("f_zz", "t1", "t2", "readout_error")}
        if realistic:
            known |= realistic_noise(listing, backend.num_qubits, options.get("seed"))
        known |= {"target": backend.target, "name": backend.name}
        simulator = cls(backend.num_qubits, **known | options)
        simulator.snapshot = backend
        simulator._rep_delay = listing.rep_delay
        return simulator

    @classmethod
    def from_experiment_data(cls, data: Runs, *, fit: int | None = None, **options: Any) -> Self:
        """Build a simulator of a measured device, its "twin", from the fitted noise.

        The simulator keeps the device's qubit numbers. It has the fitted couplings, rates,
        detunings, mechanisms and imperfections, and the effects of readouts if a run measured them.
        A warning names the qubits whose dephasing was not measured, and the fits that are in doubt.

        Its gates are ``rz``, ``sx``, ``x`` and ``cx`` on a grid of 1 ns, and take as long as the
        device's. ZZ acts differently around an ``ecr`` than around a ``cx``. So to run the device's
        own circuits, pass ``target=backend.target`` and ``num_qubits=backend.num_qubits``.

        Args:
            data: An analysed run, a `DeviceNoise`, the path of a store, a folder or a
                ``noise.json``, or a list of these.
            fit: The number of the fit, if one run has several of a qubit. The error lists them.
            **options: Further arguments of the constructor, which replace the fitted values.

        Returns:
            The simulator.

        Raises:
            InputError: If the runs hold no fitted model, or ``fit`` is needed to choose one.
        """
        noise = noise_of(data)
        noise = noise.with_fit(noise.qubits_with_several_fits, fit)
        arguments = {"name": "twin", **twin_parameters(noise)} | options
        distant = {c.qubits for c in noise.all_of(ZZCoupling) if not c.is_edge}
        if distant and arguments.get("target") is None:
            # Qubits that only share a neighbour have ZZ, but no gate.
            edges = {
                pair: f for pair, f in (arguments["f_zz"] or {}).items() if pair not in distant
            }
            without: dict[str, Any] = arguments | {"f_zz": edges}
            arguments["target"] = cls(**without).target
        twin = cls(**arguments)
        twin.twin_of = noise.device
        if options.get("target") is None and options.get("gate_duration") is None:
            give_durations(twin.target, noise)
        return twin

    def run(
        self,
        circuits: QuantumCircuit | Sequence[QuantumCircuit],
        parameter_binds: Sequence[Mapping[Any, Any]] | None = None,
        **run_options: Any,
    ) -> AerJob:
        """Sample circuits as one job.

        Measurements and resets can be anywhere in a circuit. The only control flow is an ``if``,
        with or without an ``else``, that holds gates and delays.

        Each shot runs at its own time, which matters for noise that wanders. The job lasts as long
        as its shots, with a pause of ``rep_delay`` after each. Qiskit Runtime's sampler submits
        each circuit as a short job of its own, which sees little wander.

        Args:
            circuits: One circuit or a list of them.
            parameter_binds: For each circuit, a list of values by parameter, as in Aer. The result
                has one experiment for each place in these lists.
            **run_options: ``shots``, ``memory`` and ``seed_simulator`` act as in Aer. ``rep_delay``
                is in seconds. If the circuits are only a part of a job, ``job_duration`` gives the
                duration of the whole, in seconds.

        Returns:
            The submitted job.

        Raises:
            InputError: If gates and ZZ join more than 20 qubits and defects in one quantum state,
                if an instruction is not supported or has an unbound parameter, or if an option is
                invalid. Aer's noise models and any ``meas_level`` but 2 are refused.
        """
        circuits = [circuits] if isinstance(circuits, QuantumCircuit) else list(circuits)
        options = dict(self.options.items()) | {
            name: value for name, value in run_options.items() if value is not None
        }
        if not isinstance(options["shots"], int | np.integer) or options["shots"] < 1:
            raise InputError(f"shots must be a positive integer, got {options['shots']!r}.")
        if parameter_binds:
            circuits = _bound(circuits, parameter_binds)
        if options["noise_model"] is not None or options.get("meas_level", 2) != 2:
            raise InputError("IdleNoiseSimulator takes no noise_model, and only meas_level=2.")
        # Planned here, so that a refusal is raised at once and not from inside the job.
        schedules = [self._schedule(circuit, self._device) for circuit in circuits]
        clock = self._clock(schedules, options)
        moments = self._moments(len(circuits), int(options["shots"]))
        intervals = [
            self._intervals(*of_circuit, clock)
            for of_circuit in zip(circuits, schedules, moments, strict=True)
        ]
        seeds = self._seeds(circuits, schedules, options["seed_simulator"])

        def execute(*_: Any) -> Result:
            results = [
                sampled_result(circuit, of_circuit, options["memory"], seed)
                for circuit, of_circuit, seed in zip(circuits, intervals, seeds, strict=True)
            ]
            header = {
                "backend_name": self.name,
                "backend_version": self.backend_version,
                "status": "COMPLETED",
                "metadata": {},
            }
            return Result.from_dict(
                header | {"job_id": job_id, "success": True, "results": results}
            )

        job_id = str(uuid.uuid4())
        job = AerJob(self, job_id, execute, circuits=circuits, run_options={})
        job.submit()
        return job

    def probabilities(self, circuit: QuantumCircuit) -> dict[str, float]:
        """Return the exact distribution of a small circuit's outcomes, with readout errors.

        A frequency that wanders counts with its average over many jobs. The device is the one at
        the start of a job, before any ``changes``.

        Args:
            circuit: The circuit, with its measurements.

        Returns:
            The probability of each bit string, with classical bit 0 on the right.

        Raises:
            InputError: If the circuit joins more than 9 qubits and fluctuators, or 8 with a defect
                or collision among them; if it needs too many branches of noise and measurement; or
                if its noise has no exact solution, as for a relaxation rate that wanders. Use `run`
                in these cases.
        """
        device = self._device.over_many_jobs
        return exact_distribution(circuit, self._schedule(circuit, device), device)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # The runtime's sampler copies the backend for each job, then calls run() once per circuit.
        # The copy remembers what it has run, so that a repeated circuit gets fresh shot noise.
        duplicate = copy.copy(self)
        duplicate._options = copy.copy(self._options)
        duplicate._repeats = Counter()
        return duplicate

    def _clock(self, schedules: list[list[Event]], options: Mapping[str, Any]) -> Clock:
        """Return the job's wall clock, with the job's duration and the seed of its slow noise."""
        pause = options.get("rep_delay", self._rep_delay)
        one_round = sum(events[-1].time + pause for events in schedules if events)
        duration = options.get("job_duration", options["shots"] * one_round)
        if not 0 <= duration < np.inf:
            raise InputError(f"A job cannot take {duration} s: check job_duration and rep_delay.")
        seed = options["seed_simulator"]
        return Clock(duration, self._clock_seed if seed is None else seed)

    def _moments(self, num_circuits: int, shots: int) -> np.ndarray:
        """Return when each shot runs, as a fraction of the job, in the shape (circuits, shots)."""
        shares = (np.arange(num_circuits * shots) + 0.5) / max(num_circuits * shots, 1)
        if self._interleave:
            return shares.reshape(shots, num_circuits).T
        return shares.reshape(num_circuits, shots)

    def _intervals(
        self, circuit: QuantumCircuit, events: list[Event], shares: np.ndarray, clock: Clock
    ) -> list[JobInterval]:
        """Split one circuit's shots at the job's `changes`, and plan the simulation of each set.

        Args:
            circuit: The circuit.
            events: Its schedule on the device as it is at the start of the job.
            shares: When each shot runs, as a fraction of the job, in rising order.
            clock: The job's wall clock.
        """
        intervals = []
        parts = np.split(shares, np.searchsorted(shares, self._starts[1:]))
        for device, of_device in zip(self._devices, parts, strict=True):
            if len(of_device):
                events = events if device is self._device else self._schedule(circuit, device)
                groups = self._methods(circuit, events, device)
                intervals.append(JobInterval(groups, device, clock, of_device))
        return intervals

    def _methods(
        self, circuit: QuantumCircuit, events: list[Event], device: Device
    ) -> list[GroupRun]:
        """Choose a simulation method for each independent group of a circuit's qubits.

        The Estimator rotates and reads every qubit of a chip, each with two `sx`. Between the two,
        all qubits are coherent and joined by ZZ, which is too wide to simulate. So if a circuit is
        too wide, it is scheduled again, and back-to-back gates are merged on each qubit that has no
        multi-qubit gate. This loses the phase of one gate time.
        """
        try:
            return [method_for(group, device) for group in independent_groups(events, device)]
        except TooWide:
            entangled = {qubit for event in events if event.qubits[1:] for qubit in event.qubits}
            alone = set(range(circuit.num_qubits)) - entangled
            events = schedule(circuit, device, self._operations, alone)
        return [method_for(group, device) for group in independent_groups(events, device)]

    def _schedule(self, circuit: QuantumCircuit, device: Device) -> list[Event]:
        if circuit.num_qubits > self.num_qubits:
            raise InputError(
                f"The circuit has {circuit.num_qubits} qubits and the device {self.num_qubits}."
            )
        return schedule(circuit, device, self._operations)

    def _seeds(
        self, circuits: list[QuantumCircuit], schedules: list[list[Event]], seed: int | None
    ) -> list[list[int] | None]:
        """Return a seed for each circuit, or None for each if the run has no seed.

        Circuits may be submitted from several threads in any order. So a circuit's seed comes from
        its name, its events and how often it has occurred, and not from its place in the job.
        """
        seed = self._seed if seed is None else seed
        if seed is None:
            return [None] * len(circuits)
        repeats = Counter() if self._repeats is None else self._repeats
        seeds: list[list[int] | None] = []
        for circuit, events in zip(circuits, schedules, strict=True):
            digest = hashlib.sha256(_AUTOMATIC_NUMBER.sub("", circuit.name).encode())
            for event in events:
                # Rounded, and without negative zeros: the last bits differ between processors.
                matrix = event.matrix.round(9) + 0j
                digest.update(repr((event.time, event.qubits)).encode() + matrix.tobytes())
            repeats[digest.digest()] += 1
            seeds.append([seed, repeats[digest.digest()], int.from_bytes(digest.digest()[:16])])
        return seeds


def _bound(
    circuits: list[QuantumCircuit], parameter_binds: Sequence[Mapping[Any, Any]]
) -> list[QuantumCircuit]:
    """Return a bound copy of each circuit for each of its sets of parameter values."""
    if len(parameter_binds) != len(circuits):
        raise InputError(
            f"parameter_binds needs one dictionary for each circuit ({len(circuits)} here), "
            f"and has {len(parameter_binds)}."
        )
    bound = []
    for circuit, binds in zip(circuits, parameter_binds, strict=True):
        lists = [np.ravel(values) for values in binds.values()]
        if binds.keys() != set(circuit.parameters) or len(set(map(len, lists))) > 1:
            raise InputError(
                f"parameter_binds must give equally many values for each parameter of "
                f"{circuit.name}, and for no other: {[p.name for p in circuit.parameters]}."
            )
        assignments = [dict(zip(binds, values, strict=True)) for values in zip(*lists, strict=True)]
        bound += list(map(circuit.assign_parameters, assignments)) if binds else [circuit]
    return bound


def _check_duration(name: str, seconds: float) -> None:
    if not 0 <= seconds < _LONGEST_OPERATION:
        raise InputError(f"{name} must be a time in seconds, got {seconds!r}.")


def _default_target(device: Device, gate_duration: float) -> Target:
    """Return a target with the device's T1 and T2, a grid of 1 ns and a cx on each coupled pair.

    Only sx and x take time, namely `gate_duration` seconds.
    """
    with np.errstate(divide="ignore"):
        times = zip(
            1 / device.relaxation, 1 / (device.relaxation / 2 + device.dephasing), strict=True
        )
    properties = [QubitProperties(t1=t1, t2=t2) for t1, t2 in times][: device.num_qubits]
    target = Target(num_qubits=len(properties), dt=1e-9, qubit_properties=properties)
    gates = get_standard_gate_name_mapping()
    singles = [(qubit,) for qubit in range(len(properties))]
    pairs = [(a, b) for (a,) in singles for b in device.couplings[a] if b < device.num_qubits]
    for name in ("rz", "sx", "x", "id", "measure", "reset", "cx"):
        if places := pairs if name == "cx" else singles:
            duration = gate_duration * (name in ("sx", "x"))
            target.add_instruction(
                gates[name], {p: InstructionProperties(duration) for p in places}
            )
    target.add_instruction(gates["delay"], dict.fromkeys(singles))
    target.add_instruction(IfElseOp, name="if_else")
    return target

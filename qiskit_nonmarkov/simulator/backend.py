"""The simulator as a Qiskit backend."""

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
    Stretch,
    exact_distribution,
    sampled_result,
)
from qiskit_nonmarkov.simulator.realistic import realistic_noise
from qiskit_nonmarkov.simulator.timeline import Operations, schedule
from qiskit_nonmarkov.simulator.twin import give_durations, twin_parameters
from qiskit_nonmarkov.store.sources import Runs, noise_of

# Qiskit numbers unnamed circuits by a counter of the process, which must not reach the seed.
_AUTOMATIC_NUMBER = re.compile(r"-\d+")
# In seconds. A longer one was given in another unit.
_LONGEST_OPERATION = 1e-4


class IdleNoiseSimulator(AerSimulator):
    """A backend on which ZZ coupling and relaxation act jointly on every waiting qubit.

    Each per-qubit argument is one number for all qubits, a list with one entry per qubit, or a
    dictionary by qubit.

    Args:
        num_qubits: The size of the device.
        f_zz: J/π in Hz by pair of qubits. The pairs are also the coupling map.
        t1: Seconds. By default there is no relaxation.
        relaxation_spread: The standard deviation of 1/T1 from shot to shot, over its mean. The
            rates have a gamma distribution, and `t1` is the inverse of their mean.
        relaxation_wander: The same share, for a rate that wanders with a 1/f spectrum below 1 Hz.
            It is typical of a job of a minute, and `t1` is the inverse of the job's mean rate.
        relaxation_switches: By qubit, a dictionary or a list of them. The rate switches between
            two values whose ratio is ``factor``, and keeps each for about ``dwell`` seconds (5).
        t2: Seconds, without any of the noise below, and without ZZ. By default 2·T1.
        detuning: The qubit's frequency minus that of its drive in Hz, while all neighbours and
            fluctuators are in their ground state. The result ``detuning`` has the opposite sign,
            which is that of Qiskit's `RamseyXY`.
        beat_frequency: ν in Hz. In each shot the qubit's frequency is off by +ν or by −ν.
        beat_imbalance: The probability of +ν minus that of −ν.
        second_states: By qubit, a dictionary or a list of them. With the probability ``share``,
            the qubit spends a whole shot in a state with another ``t1`` in seconds, another
            ``beat_frequency`` in Hz, or both. Its pure dephasing rate stays the same. The states
            of a list occur independently, and where they coincide, their changes of 1/T1 and of
            the beat add up, to no less than 0.
        fluctuators: By qubit, a dictionary or a list of them. A fluctuator shifts the qubit by
            ``splitting`` Hz in its state 1, where it starts with the probability ``population``
            (0.5). ``rate`` (0) is the sum of its two switching rates in 1/s, and ``equilibrium``
            is the population that it tends to, by default the initial one.
        defects: By qubit, a dictionary or a list of them. A defect exchanges energy with the
            qubit at g/2π = ``coupling`` Hz, lies ``detuning`` Hz (0) above it, and relaxes in
            ``lifetime`` seconds (never).
        collisions: By pair of qubits, a dictionary. They exchange energy at g/2π = ``coupling``
            Hz, and the second is tuned and driven ``detuning`` Hz (0) above the first.
        slow_noise: The standard deviation in Hz of Gaussian noise on the frequency.
        noise_correlation_time: Seconds. It makes the slow noise an Ornstein–Uhlenbeck process.
            By default that noise is fixed within a shot.
        flicker_noise: A in Hz, for frequency noise with the one-sided spectrum A²/f from 1 Hz up.
        frequency_wander: Hz. The RMS that 1/f noise below 1 Hz typically has within a job of a
            minute, around `detuning`. With 2.2·A it continues `flicker_noise`.
        line_frequency: Hz, of a periodic modulation of the qubit's frequency.
        line_amplitude: Hz, the size of that modulation.
        readout_error: A probability, or per qubit a pair (P(1|0), P(0|1)).
        readout_crosstalk: What an excited qubit adds to a neighbour's chance of reading 1. It is
            one number for all coupled pairs, or a dictionary by (excited qubit, read qubit).
        readout_effects: By (idle qubit, read qubit), a dictionary. Each measurement of the second
            acts on the first as ``rz(phase)``, flips its phase with the chance ``dephasing`` and
            depolarizes it so that it flips with the chance ``flip`` (all 0). That is spread over
            the first ``pulse_share`` (0.5) of the instruction.
        preparation_error: The probability that a qubit which the circuit uses starts excited.
        thermal_population: The excited population towards which a qubit relaxes.
        gate_duration: Seconds, for every one-qubit gate but rotations about Z. By default gates
            take as long as `target` says.
        over_rotation: The share by which those gates turn too far.
        listed_operations: Whether gates have the errors that `target` lists, measurements and
            resets its durations, and ``measure_2`` its larger error.
        feedforward_time: Seconds from the end of a measurement to a branch that depends on it.
        changes: By the share of a job that has passed, the arguments that take new values from
            then on. ``{0.5: {"detuning": 12e3}}`` is a jump, and many small steps are a drift.
        interleave: Whether a job runs shot 0 of every circuit, then shot 1, and so on, as IBM's
            devices do. Otherwise it runs one circuit after the other.
        seed: Makes a run repeatable. Each circuit still gets its own shot noise.
        target: Gates, timing grid and coupling map. By default rz, sx, x and cx on a 1 ns grid.
        name: The backend's name in results.

    >>> backend = IdleNoiseSimulator(2, f_zz={(0, 1): 50e3}, t1=200e-6, seed=1)
    >>> circuit = QuantumCircuit(2, 1)
    >>> _ = circuit.x(0), circuit.delay(200, 0, unit="us"), circuit.measure(0, 0)
    >>> round(backend.probabilities(circuit)["1"], 4)
    0.3679
    """

    snapshot: BackendV2 | None = None
    twin_of: str | None = None

    # Qiskit Runtime replaces any local backend that is no AerSimulator by one without ZZ.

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
        """A simulator with a backend's gates, timing, T1, T2, readout errors and ZZ couplings.

        Every qubit is tuned: it has no detuning while its neighbours are in the ground state.
        `options` are further arguments of the constructor, and replace those of the snapshot.
        Experiments still plan from the snapshot, as they would on a device that has changed.

        With `realistic`, the chip also gets what real ones have and no snapshot lists, drawn from
        the `seed`: 1/f noise, wander, beats, lines, defects, crosstalk and more. Its gates,
        measurements and resets then have their listed errors and durations.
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
        """A twin of the device from a run, a list of runs or a `DeviceNoise`.

        It has the same qubit numbers, and its gates take as long as the device's. It warns of every
        parameter that the runs left open, and of every fit that is in doubt. `options` are as in
        `from_backend`. If one run has several fits of a qubit, `fit` chooses; the error lists them.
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
        """Sample circuits. The options `shots`, `memory` and `seed_simulator` are honoured.

        As in Aer, `parameter_binds` has for each circuit a list of values by parameter, and the
        result has one experiment for each place in those lists.

        The job takes as long as its shots with a pause of `rep_delay` after each. If these circuits
        are only a part of a job, `job_duration` gives the seconds of the whole.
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
        stretches = [
            self._stretches(*of_circuit, clock)
            for of_circuit in zip(circuits, schedules, moments, strict=True)
        ]
        seeds = self._seeds(circuits, schedules, options["seed_simulator"])

        def execute(*_: Any) -> Result:
            results = [
                sampled_result(circuit, of_circuit, options["memory"], seed)
                for circuit, of_circuit, seed in zip(circuits, stretches, seeds, strict=True)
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
        """The exact outcome distribution of a small circuit, readout error included."""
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
        pause = options.get("rep_delay", self._rep_delay)
        one_round = sum(events[-1].time + pause for events in schedules if events)
        duration = options.get("job_duration", options["shots"] * one_round)
        if not 0 <= duration < np.inf:
            raise InputError(f"A job cannot take {duration} s: check job_duration and rep_delay.")
        seed = options["seed_simulator"]
        return Clock(duration, self._clock_seed if seed is None else seed)

    def _moments(self, num_circuits: int, shots: int) -> np.ndarray:
        """When each shot of each circuit runs, as a share of the job."""
        shares = (np.arange(num_circuits * shots) + 0.5) / max(num_circuits * shots, 1)
        if self._interleave:
            return shares.reshape(shots, num_circuits).T
        return shares.reshape(num_circuits, shots)

    def _stretches(
        self, circuit: QuantumCircuit, events: list[Event], shares: np.ndarray, clock: Clock
    ) -> list[Stretch]:
        """The shots of one circuit of a job, by the state of the device in which they are taken."""
        stretches = []
        parts = np.split(shares, np.searchsorted(shares, self._starts[1:]))
        for device, of_device in zip(self._devices, parts, strict=True):
            if len(of_device):
                events = events if device is self._device else self._schedule(circuit, device)
                groups = self._methods(circuit, events, device)
                stretches.append(Stretch(groups, device, clock, of_device))
        return stretches

    def _methods(
        self, circuit: QuantumCircuit, events: list[Event], device: Device
    ) -> list[GroupRun]:
        """A way to simulate each independent group of a circuit's qubits.

        The Estimator turns and reads every qubit of a chip, each with two `sx`. Between those two,
        all qubits are coherent and joined by ZZ. So where a circuit is too wide, the touching gates
        of each qubit that is never entangled count as one, which loses the phase of one gate time.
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
        """A seed per circuit, from its content, so that the order of threads cannot matter."""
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
    """Each circuit with each of its sets of values."""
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

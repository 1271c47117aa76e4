"""The simulator as a Qiskit backend."""

import copy
import hashlib
import re
import uuid
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.providers import BackendV2, QubitProperties
from qiskit.result import Result
from qiskit.transpiler import InstructionProperties, Target
from qiskit_aer import AerJob, AerSimulator
from qiskit_experiments.framework import ExperimentData

from qiskit_nonmarkov.errors import InputError
from qiskit_nonmarkov.simulator.density_matrix import DensityMatrixRun
from qiskit_nonmarkov.simulator.device import Device, PerQubit
from qiskit_nonmarkov.simulator.outcomes import GroupRun, exact_distribution, sampled_result
from qiskit_nonmarkov.simulator.snapshot import snapshot_parameters
from qiskit_nonmarkov.simulator.timeline import Event, independent_groups, schedule
from qiskit_nonmarkov.simulator.trajectories import TrajectoryRun
from qiskit_nonmarkov.simulator.twin import twin_parameters

# Qiskit numbers unnamed circuits by a counter of the process, which must not reach the seed.
_AUTOMATIC_NUMBER = re.compile(r"-\d+")


class IdleNoiseSimulator(AerSimulator):
    """A backend on which ZZ coupling and relaxation act jointly on every waiting qubit.

    Gates and measurements are instantaneous, and gates are perfect. Each per-qubit argument is one
    number for all qubits, a list with one entry per qubit, or a dictionary by qubit.

    Args:
        num_qubits: The size of the device.
        f_zz: J/π in Hz by pair of qubits. The pairs are also the coupling map.
        t1: Seconds. By default there is no relaxation.
        t2: Seconds, without the beat, slow noise or ZZ. By default 2·T1.
        detuning: Hz, while all the neighbours are in the ground state.
        beat_frequency: ν in Hz. In each shot the qubit's frequency is off by +ν or by −ν.
        beat_imbalance: The probability of +ν minus that of −ν.
        slow_noise: The standard deviation in Hz of a detuning that is fixed within a shot.
        readout_error: A probability, or per qubit a pair (P(1|0), P(0|1)).
        preparation_error: The probability that a qubit which the circuit uses starts excited.
        seed: Makes a run repeatable. Each circuit still gets its own shot noise.
        target: Gates, timing grid and coupling map. By default rz, sx, x and cx on a 1 ns grid.
        name: The backend's name in results.

    >>> backend = IdleNoiseSimulator(2, f_zz={(0, 1): 50e3}, t1=200e-6, seed=1)
    >>> circuit = QuantumCircuit(2, 1)
    >>> _ = circuit.x(0), circuit.delay(200, 0, unit="us"), circuit.measure(0, 0)
    >>> round(backend.probabilities(circuit)["1"], 4)
    0.3679
    """

    # Qiskit Runtime replaces any local backend that is no AerSimulator by one without ZZ.

    def __init__(
        self,
        num_qubits: int,
        *,
        f_zz: Mapping[tuple[int, int], float] | None = None,
        t1: PerQubit | None = None,
        t2: PerQubit | None = None,
        detuning: PerQubit | None = None,
        beat_frequency: PerQubit | None = None,
        beat_imbalance: PerQubit | None = None,
        slow_noise: PerQubit | None = None,
        readout_error: PerQubit | None = None,
        preparation_error: PerQubit | None = None,
        seed: int | None = None,
        target: Target | None = None,
        name: str = "idle_noise_simulator",
    ) -> None:
        if not isinstance(num_qubits, int | np.integer) or num_qubits < 1:
            raise InputError(f"num_qubits must be a positive integer, got {num_qubits!r}.")
        self._device = Device.from_lab_units(
            num_qubits,
            f_zz or {},
            t1=t1,
            t2=t2,
            detuning=detuning,
            beat_frequency=beat_frequency,
            beat_imbalance=beat_imbalance,
            slow_noise=slow_noise,
            readout_error=readout_error,
            preparation_error=preparation_error,
        )
        self._seed = seed
        self._repeats: Counter[bytes] | None = None
        super().__init__(target=_default_target(self._device) if target is None else target)
        self.name = name

    @classmethod
    def from_backend(cls, backend: BackendV2, **options: Any) -> Self:
        """A simulator with a backend's gates, grid, T1, T2, readout errors and ZZ couplings.

        Every qubit is tuned: it has no detuning while its neighbours are in the ground state.
        `options` are further arguments of the constructor, and replace those of the snapshot.
        """
        known = {"target": backend.target, "name": backend.name, **snapshot_parameters(backend)}
        return cls(backend.num_qubits, **known | options)

    @classmethod
    def from_experiment_data(cls, data: ExperimentData, **options: Any) -> Self:
        """A twin of the device from a characterization or a survey, with the same qubit numbers.

        It warns of every parameter that the run left open. `options` are as in `from_backend`.
        """
        return cls(**{"name": "twin", **twin_parameters(data)} | options)

    def run(
        self,
        circuits: QuantumCircuit | Sequence[QuantumCircuit],
        parameter_binds: Sequence[Mapping[Any, Any]] | None = None,
        **run_options: Any,
    ) -> AerJob:
        """Sample circuits. The options `shots`, `memory` and `seed_simulator` are honoured."""
        circuits = [circuits] if isinstance(circuits, QuantumCircuit) else list(circuits)
        options = dict(self.options.items()) | {
            name: value for name, value in run_options.items() if value is not None
        }
        if any(parameter_binds or []):
            raise InputError("Assign the circuits' parameters before running them.")
        if options["noise_model"] is not None or options.get("meas_level", 2) != 2:
            raise InputError("IdleNoiseSimulator takes no noise_model, and only meas_level=2.")
        # Planned here, so that a refusal is raised at once and not from inside the job.
        plans = [self._plan(circuit) for circuit in circuits]
        seeds = self._seeds(circuits, plans, options["seed_simulator"])

        def execute(*_: Any) -> Result:
            results = [
                sampled_result(
                    circuit, groups, self._device, options["shots"], options["memory"], seed
                )
                for circuit, (_, groups), seed in zip(circuits, plans, seeds, strict=True)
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
        return exact_distribution(circuit, schedule(circuit, self.dt), self._device)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # The runtime's sampler copies the backend for each job, then calls run() once per circuit.
        # The copy remembers what it has run, so that a repeated circuit gets fresh shot noise.
        duplicate = copy.copy(self)
        duplicate._options = copy.copy(self._options)
        duplicate._repeats = Counter()
        return duplicate

    def _plan(self, circuit: QuantumCircuit) -> tuple[list[Event], list[GroupRun]]:
        if circuit.num_qubits > self.num_qubits:
            raise InputError(
                f"The circuit has {circuit.num_qubits} qubits and the device {self.num_qubits}."
            )
        events = schedule(circuit, self.dt)
        return events, [
            TrajectoryRun.if_possible(group, self._device) or DensityMatrixRun(group, self._device)
            for group in independent_groups(events, self._device)
        ]

    def _seeds(
        self, circuits: list[QuantumCircuit], plans: list[tuple[list[Event], Any]], seed: int | None
    ) -> list[list[int] | None]:
        """A seed per circuit, from its content, so that the order of threads cannot matter."""
        seed = self._seed if seed is None else seed
        if seed is None:
            return [None] * len(circuits)
        repeats = Counter() if self._repeats is None else self._repeats
        seeds: list[list[int] | None] = []
        for circuit, (events, _) in zip(circuits, plans, strict=True):
            digest = hashlib.sha256(_AUTOMATIC_NUMBER.sub("", circuit.name).encode())
            for event in events:
                # Rounded, and without negative zeros: the last bits differ between processors.
                matrix = event.matrix.round(9) + 0j
                digest.update(repr((event.time, event.qubits)).encode() + matrix.tobytes())
            repeats[digest.digest()] += 1
            seeds.append([seed, repeats[digest.digest()], int.from_bytes(digest.digest()[:16])])
        return seeds


def _default_target(device: Device) -> Target:
    with np.errstate(divide="ignore"):
        times = zip(
            1 / device.relaxation, 1 / (device.relaxation / 2 + device.dephasing), strict=True
        )
    properties = [QubitProperties(t1=t1, t2=t2) for t1, t2 in times]
    target = Target(num_qubits=len(properties), dt=1e-9, qubit_properties=properties)
    gates = get_standard_gate_name_mapping()
    singles = [(qubit,) for qubit in range(len(properties))]
    pairs = [(a, b) for a, neighbours in enumerate(device.couplings) for b in neighbours]
    for name in ("rz", "sx", "x", "id", "measure", "reset", "cx"):
        if places := pairs if name == "cx" else singles:
            target.add_instruction(gates[name], {p: InstructionProperties(0.0) for p in places})
    target.add_instruction(gates["delay"], dict.fromkeys(singles))
    return target

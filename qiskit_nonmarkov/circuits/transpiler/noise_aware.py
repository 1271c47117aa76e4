"""From a logical circuit to the one that the device's noise will harm least."""

from inspect import signature
from typing import Any

from qiskit import generate_preset_pass_manager
from qiskit.providers import BackendV2
from qiskit.transpiler import StagedPassManager, Target

from qiskit_nonmarkov.circuits.analysis.observables import checked_observables
from qiskit_nonmarkov.circuits.analysis.timing import TYPICAL_FEEDFORWARD, Timer
from qiskit_nonmarkov.circuits.estimate.noisy_target import (
    MeasuredDevice,
    restricted_target,
    target_of,
)
from qiskit_nonmarkov.circuits.transpiler.manager import NoiseAwarePassManager
from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.store.sources import Runs

# Random Paulis cannot be moved through this gate, since it is no Clifford gate.
_UNTWIRLABLE = "rzz"


def noise_aware_pass_manager(
    backend: BackendV2,
    noise: "Runs | None" = None,
    *,
    twirling: bool = False,
    observables: Any = None,
    same_layout: bool = False,
    feedforward_time: float = TYPICAL_FEEDFORWARD,
    use_stretch: bool = True,
    **options: Any,
) -> StagedPassManager:
    """Transpile, place, schedule and protect logical circuits, by the device's noise.

    Each circuit is routed with several seeds, and the embeddings of each routing are screened. The
    best get their pulses and the `rz` that undo known phases, and are scored by `circuit_noise`.
    The transpiler's own choice is always among the candidates. A large circuit gets fewer tries.

    Args:
        backend: The device.
        noise: An analysed run, a `DeviceNoise`, a path or a list of them. Without it, the backend's
            listed calibration is used. A survey adds the most to that.
        twirling: True for a circuit that will run with gate twirling, as at the Estimator's
            resilience level 2. Its layout is chosen for the twirled noise, and it gets no delays,
            pulses, phase corrections or fractional two-qubit gates.
        observables: Those that will be estimated, on the logical qubits and in any form that the
            Estimator takes. Only errors that reach them count, and so do their qubits' readouts.
        same_layout: True gives all circuits of a list the initial layout that is best for the
            widest, and among equally wide ones for that with the most two-qubit gates.
        feedforward_time: As for `decoupling_pass_manager`, and so is `use_stretch`.
        options: Those of Qiskit's `generate_preset_pass_manager`, with level 3 by default. An
            ``initial_layout`` is kept. A ``scheduling_method`` has no effect.

    Returns:
        A staged pass manager, with Qiskit's stages and a stage ``placement`` before ``scheduling``.
        Its circuits have their layout and their unbound parameters, and must not be optimized
        again. ``metadata["noise_aware"]`` has the predicted ``error``, and as ``error_without``
        that of the transpiler's own choice, scheduled as late as possible. Where both are near 1,
        compare ``errors_per_shot`` and ``errors_per_shot_without``.

    Raises:
        InputError: If an option is unknown, or the runs hold no results.

    >>> from qiskit import QuantumCircuit
    >>> from qiskit_nonmarkov import DeviceSurvey, IdleNoiseSimulator
    >>> backend = IdleNoiseSimulator(3, f_zz={(0, 1): 5e4, (1, 2): 5e4}, t1=2e-4, seed=1)
    >>> manager = noise_aware_pass_manager(backend, DeviceSurvey([0, 1, 2]).run(backend))
    >>> circuit = QuantumCircuit(2)
    >>> _ = circuit.h([0, 1]), circuit.delay(8000), circuit.cz(0, 1), circuit.h([0, 1])
    >>> predicted = manager.run(circuit).metadata["noise_aware"]
    >>> predicted["error"] < predicted["error_without"] / 5
    True
    """
    allowed = set(signature(generate_preset_pass_manager).parameters)
    if unknown := sorted(options.keys() - allowed):
        raise InputError(f"These are no options of generate_preset_pass_manager: {unknown}.")
    target = options.get("target") or target_of(backend)
    timer = Timer(target, feedforward_time, has_stretches=use_stretch)
    device = MeasuredDevice(backend, noise, timer, twirls=twirling)
    preset = {"optimization_level": 3, "backend": backend} | options | {"scheduling_method": None}
    if twirling and _has_fractional_entangler(target):
        preset["target"] = restricted_target(target, lambda name, _: name != _UNTWIRLABLE)
    checked = None if observables is None else checked_observables(observables)
    return NoiseAwarePassManager(device, preset, checked, same_layout=same_layout)


def _has_fractional_entangler(target: Target) -> bool:
    """Whether it has `rzz` beside a gate that can be twirled."""
    return _UNTWIRLABLE in target and any(name in target for name in ("cz", "ecr", "cx"))

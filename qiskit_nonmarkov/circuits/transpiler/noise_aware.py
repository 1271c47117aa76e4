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
    """Build a pass manager that routes, places and decouples circuits by the device's noise.

    1. It transpiles a circuit as Qiskit would. If that takes swaps, it tries up to 21 more seeds,
       whose routings keep off dead gates and qubits.
    2. It searches the chip for the places where each routing fits, by a quick sum of errors.
    3. The eight most promising placements, at most three of each routing, and Qiskit's own get
       dynamical decoupling and the ``rz`` gates that undo known phases.
    4. It scores each as `circuit_noise` does, and returns the best.

    Qiskit's own circuit without pulses is a candidate too, unless it uses a qubit again after
    measuring it. Such a circuit may be an error-correcting code, which decoupling helps in shots
    that already have an error, and the score does not model that. A circuit of more than 1,500
    instructions gets fewer routings and placements, down to one of each above 6,000.

    Args:
        backend: The backend that the circuit is for.
        noise: An analysed run, a `DeviceNoise`, the path of a store, a folder or a ``noise.json``,
            or a list of these. Without it, the backend's listed calibration is used. A
            `DeviceSurvey` adds the most to that.
        twirling: Whether the circuit will run with gate twirling, as at the Estimator's resilience
            level 2. Its layout is then chosen for the twirled noise, and it gets no delays, pulses,
            phase corrections or fractional two-qubit gates.
        observables: The observables that will be estimated, on the logical qubits and in any form
            that the Estimator takes. Only errors that reach them count, and so do the readout
            errors of their qubits. All circuits of a list share them.
        same_layout: True gives all circuits of a list the initial layout that is best for the
            widest, and among equally wide ones for that with the most two-qubit gates. Swaps can
            still give them different final layouts.
        feedforward_time: The time from the end of a measurement to a gate that depends on it, in
            seconds.
        use_stretch: False writes no ``stretch``, as in `decoupling_pass_manager`.
        options: The options of Qiskit's ``generate_preset_pass_manager``, with level 3 by default.
            An ``initial_layout`` or the layout method ``"trivial"`` is kept. A
            ``scheduling_method`` has no effect.

    Returns:
        A staged pass manager, with Qiskit's stages and a stage ``placement`` before ``scheduling``.
        Its circuits have their layout and their unbound parameters, and must not be optimized
        again. ``metadata["noise_aware"]`` has the predicted ``error``, and as ``error_without`` the
        error of Qiskit's own circuit, scheduled as late as possible. Where both are near 1, compare
        ``errors_per_shot`` and ``errors_per_shot_without``.

    Raises:
        InputError: If an option is unknown, the observables are not valid, or the runs hold no
            results.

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
    """Return whether a target has `rzz`, and also a two-qubit gate that can be twirled."""
    return _UNTWIRLABLE in target and any(name in target for name in ("cz", "ecr", "cx"))

"""A pass manager that applies a recommended echo scheme to the user's own circuits."""

from collections.abc import Sequence

from qiskit.circuit.library import XGate
from qiskit.providers import BackendV2
from qiskit.transpiler import PassManager
from qiskit.transpiler.passes import ALAPScheduleAnalysis, PadDynamicalDecoupling

from qiskit_nonmarkov.experiments.colouring import colour_classes
from qiskit_nonmarkov.experiments.validation import check_on_backend, checked_qubits
from qiskit_nonmarkov.physics.sequences import check_scheme


def decoupling_pass_manager(
    backend: BackendV2, scheme: str, qubits: Sequence[int] | None = None
) -> PassManager:
    """Schedule transpiled circuits and fill their idles with X pulses.

    Args:
        backend: The source of the gate durations and of the coupling map.
        scheme: ``"simultaneous"``, ``"staggered"`` or ``"none"``, as in the result
            ``decoupling_scheme``. Staggering cancels the ZZ between neighbours whose idles start
            and end together.
        qubits: The qubits to echo, by default all. The first gets pulses at 1/4 and 3/4.

    >>> from qiskit import QuantumCircuit
    >>> from qiskit_nonmarkov import IdleNoiseSimulator
    >>> backend = IdleNoiseSimulator(2, f_zz={(0, 1): 50e3})
    >>> circuit = QuantumCircuit(2)
    >>> _ = circuit.sx([0, 1]), circuit.delay(40_000), circuit.sx([0, 1])
    >>> decoupling_pass_manager(backend, "staggered").run(circuit).count_ops()["x"]
    4
    """
    if scheme == "none":
        return PassManager()
    check_scheme(scheme)
    qubits = checked_qubits(range(backend.num_qubits) if qubits is None else qubits, 1, None)
    check_on_backend(qubits, backend)
    groups = _colour_groups(backend, qubits) if scheme == "staggered" else [qubits]
    manager, target = PassManager(), backend.target
    for colour, group in enumerate(groups):
        spacing = _spacing(colour)
        padding = PadDynamicalDecoupling(
            dd_sequence=[XGate()] * (len(spacing) - 1),
            qubits=group,
            spacing=spacing,
            pulse_alignment=target.pulse_alignment,
            target=target,
        )
        manager.append([ALAPScheduleAnalysis(target=target), padding])
    return manager


def _spacing(colour: int) -> list[float]:
    """The gaps between pulses. The signs that they give Z are orthogonal between colours."""
    if colour == 1:
        return [0.5, 0.5, 0.0]
    pulses = 2 ** max(colour, 1)
    return [0.5 / pulses, *[1 / pulses] * (pulses - 1), 0.5 / pulses]


def _colour_groups(backend: BackendV2, qubits: list[int]) -> list[list[int]]:
    pairs = backend.coupling_map.get_edges() if backend.coupling_map else []
    return colour_classes(qubits, [pair for pair in pairs if set(pair) <= set(qubits)])

"""What IQM's devices need from a pass manager that replaces IQM's own scheduling stage."""

from qiskit.transpiler import Target, TransformationPass

from qiskit_nonmarkov.backend.listing import is_iqm


def pulse_merging(target: Target) -> list[TransformationPass]:
    """IQM's pass that merges one-qubit gates, and none for any other target.

    IQM has no `rz`, so without it a circuit has up to 90% more pulses. It would also merge our
    decoupling pulses, and so must run before they are added.
    """
    if not is_iqm(target):
        return []
    from iqm.qiskit_iqm.iqm_transpilation import IQMOptimizeSingleQubitGates

    return [IQMOptimizeSingleQubitGates()]


def move_routing(target: Target) -> list[TransformationPass]:
    """The pass that a star-shaped device of IQM needs last, and none for any other target.

    Its qubits meet only through a resonator, and this pass adds the `move` gates for that.
    """
    if not (is_iqm(target) and target.iqm_dqa.computational_resonators):
        return []
    from iqm.qiskit_iqm.iqm_naive_move_pass import IQMNaiveResonatorMoving

    return [IQMNaiveResonatorMoving(target)]

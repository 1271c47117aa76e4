"""What IQM's devices need from a pass manager that replaces IQM's own scheduling stage."""

from qiskit.transpiler import Target, TransformationPass

from qiskit_nonmarkov.backend.listing import is_iqm


def pulse_merging(target: Target) -> list[TransformationPass]:
    """Return IQM's pass that merges one-qubit gates, or no pass for any other target.

    IQM has no `rz`, so without this pass a circuit has up to 90% more pulses. It would also merge
    decoupling pulses, and so must run before they are added.
    """
    if not is_iqm(target):
        return []
    from iqm.qiskit_iqm.iqm_transpilation import IQMOptimizeSingleQubitGates

    return [IQMOptimizeSingleQubitGates()]


def move_routing(target: Target) -> list[TransformationPass]:
    """Return the pass that must run last on a star-shaped IQM device, or no pass on any other.

    The qubits of such a device meet only through a resonator, and the pass adds the `move` gates
    for that.
    """
    if not (is_iqm(target) and target.iqm_dqa.computational_resonators):
        return []
    from iqm.qiskit_iqm.iqm_naive_move_pass import IQMNaiveResonatorMoving

    return [IQMNaiveResonatorMoving(target)]

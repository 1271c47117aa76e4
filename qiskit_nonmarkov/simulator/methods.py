"""The choice between a density matrix and trajectories for one group of a circuit's qubits."""

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.simulator.density_matrix import DensityMatrixRun
from qiskit_nonmarkov.simulator.device import Device
from qiskit_nonmarkov.simulator.events import Event
from qiskit_nonmarkov.simulator.outcomes import (
    GroupRun,
)
from qiskit_nonmarkov.simulator.trajectories import MAX_DENSE_SITES, MAX_WIDTH, TrajectoryRun

# With more density matrices to sum than this, trajectories are preferred.
_MAX_QUICK_BRANCHES = 8


class TooWide(InputError):
    """Gates and ZZ join more qubits than a wavefunction can hold."""


def method_for(events: list[Event], device: Device) -> GroupRun:
    """Choose how to sample one independent group of qubits.

    Trajectories are taken if they are exact, or if the group is too wide for a density matrix to be
    quick. Otherwise the density matrix is taken, provided that it can solve the group in few
    branches. Each second state doubles the branches, so with many of them it is quicker to let the
    trajectories draw the states for each shot.

    Raises:
        TooWide: If a cluster of coherent sites has more than `MAX_WIDTH` of them.
    """
    trajectories = TrajectoryRun(events, device)
    if trajectories.width > MAX_WIDTH:
        raise TooWide(
            f"The circuit is too wide to simulate: its gates and their ZZ join "
            f"{trajectories.width} qubits and defects, and the limit is {MAX_WIDTH}. "
            "circuit_noise() predicts the error of a circuit of any width."
        )
    if trajectories.is_exact or trajectories.width > MAX_DENSE_SITES:
        return trajectories
    dense = DensityMatrixRun(events, device)
    if not dense.obstacle and dense.branches <= _MAX_QUICK_BRANCHES:
        return dense
    return trajectories

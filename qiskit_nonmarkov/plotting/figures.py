"""Which artifact makes which figure."""

from collections.abc import Iterator
from typing import Any

from matplotlib.figure import Figure

from qiskit_nonmarkov.plotting.model import model_figure
from qiskit_nonmarkov.plotting.witnesses import (
    backflow_figure,
    divisibility_figure,
    mutual_info_figure,
)

_WITNESSES = {
    "backflow_curves": ("backflow", backflow_figure),
    "idle_channels": ("divisibility", divisibility_figure),
    "mutual_info_curves": ("mutual_info", mutual_info_figure),
}


def draw_artifacts(
    artifacts: list[tuple[str, tuple[int, ...], Any]],
) -> Iterator[tuple[str, Figure]]:
    """The file name and the figure of each artifact that has one."""
    kernels = {qubits: content for name, qubits, content in artifacts if name == "memory_kernel"}
    for name, qubits, content in artifacts:
        suffix = "".join(f"_Q{qubit}" for qubit in qubits) + ".svg"
        if name == "model_curves":
            yield "memory_model" + suffix, model_figure(qubits[0], content, kernels[qubits])
        elif name in _WITNESSES:
            stem, draw = _WITNESSES[name]
            yield stem + suffix, draw(qubits, content)

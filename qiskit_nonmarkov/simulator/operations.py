"""How long a simulated device takes for each instruction, and how well it does it."""

from dataclasses import dataclass

from qiskit.transpiler import InstructionProperties, Target

from qiskit_nonmarkov.instructions import coherence_limit


@dataclass(frozen=True)
class Operations:
    """The attributes are the arguments of `IdleNoiseSimulator` with the same names."""

    target: Target
    gate_duration: float | None
    listed_operations: bool
    feedforward_time: float

    def gate_time(self, name: str, qubits: tuple[int, ...]) -> float:
        """In seconds."""
        if len(qubits) == 1 and self.gate_duration is not None:
            return self.gate_duration
        return self._listed(qubits, name, "sx", "cx").duration or 0.0

    def readout_time(self, name: str, qubit: int) -> float:
        """That of a measurement or a reset."""
        if not self.listed_operations:
            return 0.0
        return self._listed((qubit,), name, "measure").duration or 0.0

    def depolarizing(self, name: str, qubits: tuple[int, ...]) -> float:
        """What gives a gate its listed error, with the decay that is simulated anyway."""
        if not self.listed_operations:
            return 0.0
        listed = self._listed(qubits, name, "sx", "cz", "ecr", "cx")
        own = (listed.error or 0.0) - coherence_limit(self.target, qubits, listed.duration or 0.0)
        return min(max(own, 0.0) / (1 - 0.5 ** len(qubits)), 1.0)

    def further_misreading(self, name: str, qubit: int) -> float:
        """How much more often a measurement such as ``measure_2`` errs than the plain one."""
        if not self.listed_operations or name == "measure":
            return 0.0
        own, plain = (self._listed((qubit,), n).error or 0.0 for n in (name, "measure"))
        return max(own - plain, 0.0)

    def _listed(self, qubits: tuple[int, ...], *names: str) -> InstructionProperties:
        """An instruction that the target lacks counts as the one that it would be compiled to."""
        for name in names:
            if name in self.target and (listed := self.target[name].get(qubits)):
                return listed
        return InstructionProperties()

"""The decoupling pass as a scheduling plugin of Qiskit's transpiler."""

from qiskit.transpiler import PassManager, PassManagerConfig
from qiskit.transpiler.preset_passmanagers.plugin import PassManagerStagePlugin

from qiskit_nonmarkov.backend.listing import edges_of
from qiskit_nonmarkov.circuits.hardware.vendors import move_routing, pulse_merging
from qiskit_nonmarkov.common.errors import InputError


class DecouplingPlugin(PassManagerStagePlugin):
    """Staggered dynamical decoupling, as ``transpile(..., scheduling_method="nonmarkov")``.

    A plugin sees only the target, which lists no ZZ. So every edge is taken to have the 60 kHz of a
    fixed coupler.
    """

    def pass_manager(
        self, pass_manager_config: PassManagerConfig, optimization_level: int | None = None
    ) -> PassManager:
        """Return the scheduling stage for the configuration's target, at any optimization level."""
        # Every transpilation loads every plugin, and those that do not use this one must not wait.
        from qiskit_nonmarkov.circuits.analysis.timing import Timer
        from qiskit_nonmarkov.circuits.decoupling.padding import PadWithDecoupling
        from qiskit_nonmarkov.circuits.hardware.known_noise import KnownNoise

        target = pass_manager_config.target
        if target is None or not target.num_qubits:
            raise InputError("The scheduling method 'nonmarkov' needs a backend or a target.")
        coupling_map = target.build_coupling_map()
        edges = edges_of(coupling_map.get_edges() if coupling_map else ())
        noise = KnownNoise.assumed(dict.fromkeys(sorted(edges), 0.0))
        padding = PadWithDecoupling(target, range(target.num_qubits), noise, Timer(target))
        return PassManager([*pulse_merging(target), padding, *move_routing(target)])

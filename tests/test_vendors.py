"""Backends that are not IBM's."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Statevector

from qiskit_nonmarkov import NonMarkovianCharacterization, decoupling_pass_manager
from qiskit_nonmarkov.experiments.circuits import placed_circuits
from qiskit_nonmarkov.readers.dataset import Setting
from tests.helpers import row


@pytest.mark.parametrize("basis", ["X", "Y", "Z"])
@pytest.mark.parametrize("prep", ["Zp", "Zm", "Xp", "Xm", "Yp", "theta=1.0 phi=0.5"])
@pytest.mark.parametrize("gate", ["r", "u"])
def test_without_rz_each_step_is_one_pulse_with_the_same_effect(gate, prep, basis):
    setting = Setting(0.0, (prep,), basis, ("cpmg2",))
    backends = [GenericBackendV2(2, [*own, "cz"], seed=1) for own in ([gate], ["rz", "sx", "x"])]
    ours, usual = (placed_circuits("idle", [setting], [1], backend)[0] for backend in backends)
    assert ours.count_ops()[gate] == (prep != "Zp") + 2 + (basis != "Z")
    states = [Statevector(own.remove_final_measurements(inplace=False)) for own in (ours, usual)]
    assert states[0].probabilities() == pytest.approx(states[1].probabilities())


@pytest.mark.filterwarnings("ignore:Left without pulses")
@pytest.mark.parametrize("gate", ["r", "u"])
def test_the_pass_pads_a_dynamic_circuit_in_other_gates(gate):
    backend = GenericBackendV2(3, [gate, "cz"], control_flow=True, dt=1e-9, seed=1)
    circuit = QuantumCircuit(2, 1)
    circuit.h([0, 1])
    circuit.barrier()
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.x(1)
    options = {"initial_layout": [2, 0], "seed_transpiler": 1}
    native = transpile(circuit, backend, **options)
    for padded in (
        decoupling_pass_manager(backend, "staggered").run(native),
        transpile(circuit, backend, scheduling_method="nonmarkov", **options),
    ):
        assert padded.count_ops()[gate] == native.count_ops()[gate] + 2
        assert padded.num_stretches == 1
        assert padded.layout.final_index_layout() == [2, 0]


def test_a_characterization_on_a_fake_backend_of_iqm():
    iqm = pytest.importorskip("iqm.qiskit_iqm", reason="`make oldest` installs iqm-client")
    experiment = NonMarkovianCharacterization([2, 0], backend=iqm.IQMFakeAdonis())
    experiment.analysis.set_options(plot=False)
    data = experiment.run().block_for_results()
    # That backend's delays do nothing.
    assert row(data, "memory_verdict").value != "revival"
    assert np.abs(row(data, "f_zz").value) < 1e3

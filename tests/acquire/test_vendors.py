"""Backends that are not IBM's."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.primitives import BackendSamplerV2
from qiskit.providers import BackendV2, Options
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Statevector
from qiskit.transpiler import InstructionProperties

from qiskit_nonmarkov import (
    DeviceSurvey,
    IdleNoiseSimulator,
    InputError,
    NonMarkovianCharacterization,
    ReadoutIdleExperiment,
    SpectatorZZCharacterization,
    decoupling_pass_manager,
    noise_aware_pass_manager,
)
from qiskit_nonmarkov.data.dataset import Setting
from qiskit_nonmarkov.experiments.circuits import placed_circuits
from tests.support import algorithms
from tests.support.helpers import pull, row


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


@pytest.fixture
def iqm():
    return pytest.importorskip("iqm.qiskit_iqm", reason="`make oldest` installs iqm-client")


def test_a_characterization_on_a_fake_backend_of_iqm(iqm):
    experiment = NonMarkovianCharacterization([2, 0], backend=iqm.IQMFakeAdonis())
    experiment.analysis.set_options(plot=False)
    data = experiment.run().block_for_results()
    # That backend's delays do nothing.
    assert row(data, "memory_verdict").value != "revival"
    assert np.abs(row(data, "f_zz").value) < 1e3


@pytest.mark.parametrize("way", ["directly", "with a folder", "through a sampler"])
def test_a_run_through_the_client_of_iqm(iqm, way, tmp_path):
    from tests.iqm_server import Server

    chip = IdleNoiseSimulator(5, f_zz={(0, 2): 60e3}, t1=60e-6, t2=50e-6, seed=1)
    backend = Server(iqm.IQMFakeAdonis(), chip).backend()
    experiment = SpectatorZZCharacterization([2, 0], backend=backend)
    experiment.analysis.set_options(plot=False)
    options = {"folder": tmp_path / "run"} if way == "with a folder" else {}
    if way == "through a sampler":
        options = {"sampler": BackendSamplerV2(backend=backend)}
    data = experiment.run(shots=100, **options).block_for_results()
    assert pull(row(data, "f_zz"), 60e3) < 4
    assert not row(data, "f_zz").doubt


@pytest.mark.filterwarnings("ignore:Left without pulses", "ignore:.*not measured")
def test_a_star_shaped_device_gets_its_move_gates(iqm):
    from tests.iqm_server import Server

    fake = iqm.IQMFakeDeneb()
    circuit = QuantumCircuit(3)
    circuit.h(0)
    circuit.cx([0, 1], [1, 2])
    circuit.delay(20, 0, "us")
    circuit.cx(0, 2)
    circuit.measure_all()
    noise = DeviceSurvey([0]).run(IdleNoiseSimulator(1, t1=5e-5, seed=1), shots=200)
    for native in (
        transpile(circuit, fake, scheduling_method="nonmarkov", seed_transpiler=1),
        noise_aware_pass_manager(fake, noise, seed_transpiler=1).run(circuit),
    ):
        # The client refuses a gate between two qubits here.
        Server(fake, None).backend().create_circuit_job_definition(native)
        counts = fake.run(native, shots=400).result().get_counts()
        assert counts["000"] + counts["011"] > 250
    with pytest.raises(InputError, match="scheduling_method='nonmarkov'"):
        decoupling_pass_manager(fake, "staggered").run(transpile(circuit, fake))


@pytest.mark.filterwarnings("ignore:Left without pulses")
def test_iqms_own_merging_of_pulses_is_kept_and_its_missing_errors_are_named(iqm):
    backend = iqm.IQMFakeAdonis()
    circuit = algorithms.fourier_transform(4)
    options = {"optimization_level": 3, "seed_transpiler": 1}
    stock = transpile(circuit, backend, **options).count_ops()["r"]
    with pytest.warns(UserWarning, match="lists no errors .* use_metrics=True"):
        ours = noise_aware_pass_manager(backend, **options).run(circuit)
    plugin = transpile(circuit, backend, scheduling_method="nonmarkov", **options)
    assert max(ours.count_ops()["r"], plugin.count_ops()["r"]) <= 1.1 * stock
    with pytest.raises(InputError, match="use_metrics=True"):
        ReadoutIdleExperiment([0], backend=backend).circuits()


@pytest.mark.parametrize("has_folder", [False, True])
def test_a_readout_run_through_the_client_of_iqm(iqm, has_folder, tmp_path):
    from tests.iqm_server import Server

    effects = {(0, 2): {"phase": 0.3}}
    chip = IdleNoiseSimulator(5, f_zz={(0, 2): 0}, readout_effects=effects, seed=1)
    backend = Server(iqm.IQMFakeAdonis(), chip).backend()
    for qubits in list(backend.target["measure"]):
        listed = InstructionProperties(1e-6, 0.02)
        backend.target.update_instruction_properties("measure", qubits, listed)
    experiment = ReadoutIdleExperiment([0], backend=backend)
    experiment.analysis.set_options(plot=False)
    options = {"folder": tmp_path / "run"} if has_folder else {}
    data = experiment.run(shots=100, **options).block_for_results()
    assert pull(row(data, "readout_phase"), 0.3) < 4


def test_a_job_whose_id_never_arrived_is_sent_again_only_with_consent(tmp_path):
    chip, accepted = IdleNoiseSimulator(1, t1=1e-4, seed=1), []

    class Vendor(BackendV2):
        max_circuits, target = None, chip.target
        _default_options = classmethod(lambda _: Options(shots=100))

        def run(self, circuits, shots, **_):
            accepted.append(chip.run(circuits, shots=shots))
            if len(accepted) == 1:
                raise TimeoutError("The answer was lost.")
            return accepted[-1]

    def start(**options):
        experiment = SpectatorZZCharacterization([0], backend=Vendor(name="lab"))
        experiment.analysis = None
        return experiment.run(folder=tmp_path / "run", shots=100, **options)

    with pytest.raises(TimeoutError):
        start()
    with pytest.raises(InputError, match=r"may pay for it twice. Nothing was sent"):
        start()
    assert len(accepted) == 1
    assert start(resend=True).data()
    assert len(accepted) == 2


def test_results_without_metadata_are_matched_by_their_place(monkeypatch):
    backend = IdleNoiseSimulator(2, f_zz={(0, 1): 60e3}, t1=60e-6, t2=50e-6, seed=1)
    run = backend.run

    def without_metadata(circuits, **options):
        bare = [circuit.copy() for circuit in circuits]
        for circuit in bare:
            circuit.metadata = {}
        return run(bare, **options)

    monkeypatch.setattr(backend, "run", without_metadata)
    experiment = SpectatorZZCharacterization([0, 1])
    experiment.analysis.set_options(plot=False)
    assert pull(row(experiment.run(backend, shots=100).block_for_results(), "f_zz"), 60e3) < 4

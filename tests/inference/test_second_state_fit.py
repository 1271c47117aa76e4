"""The fit's second state, against a hand solution and against the simulator."""

import numpy as np
import pytest
from qiskit import QuantumCircuit

from qiskit_nonmarkov import IdleNoiseSimulator, MasterEquation, SpectatorZZCharacterization
from qiskit_nonmarkov.physics.environment import Environment
from qiskit_nonmarkov.physics.mechanisms import MECHANISMS
from qiskit_nonmarkov.physics.mechanisms.base import Term
from tests.support.helpers import pull, row, rows, run

BEAT = Term(MECHANISMS["fluctuator"], {"splitting": 0.4})
STATE = Term(MECHANISMS["second state"], {"share": 0.3, "excess": 4.0, "shift": -0.1})
QUBIT = Environment(0.0, 0.01, 0.002, terms=(BEAT, STATE))


def test_each_curve_is_the_mean_of_two():
    t = np.linspace(0, 100, 30)
    usual, other = np.exp(-0.01 * t), np.exp(-0.05 * t)
    coherence = 0.7 * usual**0.5 * np.cos(0.2 * t) + 0.3 * other**0.5 * np.cos(0.15 * t)
    assert QUBIT.excited(t)[0] == pytest.approx(0.7 * usual + 0.3 * other)
    assert QUBIT.coherence(t)[0] == pytest.approx(coherence * np.exp(-0.002 * t))
    assert QUBIT.mean_decay == pytest.approx(0.022)
    assert np.exp(-QUBIT.decay_over(100) * 100) == pytest.approx(0.7 * usual[-1] + 0.3 * other[-1])


def test_the_kernel_of_two_rates():
    """If the rate b has the weight w, k₁(t) = w(1 − w)(b − a)²·exp(−(wa + (1 − w)b)t)."""
    kernel = QUBIT.longitudinal_kernel()
    assert kernel.poles == pytest.approx([-(0.3 * 0.01 + 0.7 * 0.05)])
    assert kernel.residues == pytest.approx([0.21 * 0.04**2])
    assert kernel.delta == pytest.approx(0.01 - 0.022)


@pytest.mark.filterwarnings("ignore:The twin is incomplete")
@pytest.mark.parametrize(
    ("state", "name", "truth"),
    [
        ({"share": 0.2, "t1": 12e-6}, "second_state_rate_ratio", 150 / 12),
        ({"share": 0.3, "beat_frequency": 13e3}, "second_state_beat_change", -7e3),
    ],
)
def test_a_second_state_is_fitted_and_predicts(state, name, truth):
    noise = {"t1": 150e-6, "t2": 150e-6, "beat_frequency": 20e3, "second_states": {0: state}}
    backend = IdleNoiseSimulator(1, seed=1, **noise)
    data = run(SpectatorZZCharacterization([0]), backend, None)
    for result, value in ((name, truth), ("second_state_share", state["share"])):
        assert not row(data, result).doubts
        assert pull(row(data, result), value) < 3
    assert len(rows(data, "relaxation_spread")) == 1
    twin = IdleNoiseSimulator.from_experiment_data(data)
    equation = MasterEquation.from_experiment_data(data)
    for micros in (10, 50):
        relaxing, precessing = QuantumCircuit(1, 1), QuantumCircuit(1, 1)
        relaxing.x(0)
        precessing.h(0)
        for circuit in (relaxing, precessing):
            circuit.delay(micros, 0, unit="us")
        precessing.h(0)
        modes = equation.mode_functions(micros * 1e-6)
        for circuit, solved in ((relaxing, modes[0]), (precessing, (1 - modes[1].real) / 2)):
            circuit.measure(0, 0)
            true = backend.probabilities(circuit)["1"]
            assert [twin.probabilities(circuit)["1"], solved] == pytest.approx([true] * 2, abs=0.01)

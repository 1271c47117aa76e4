"""The closed form, the fit's distribution, the simulator and kernels against references."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import PTM, Choi, DensityMatrix, random_density_matrix
from qiskit.quantum_info import mutual_information as qiskit_mutual_information
from scipy.linalg import logm

from qiskit_nonmarkov import IdleNoiseSimulator
from qiskit_nonmarkov.inference.model import expectation as model
from qiskit_nonmarkov.inference.model.observations import CoherenceCells, PopulationCells
from qiskit_nonmarkov.physics import channels, information
from qiskit_nonmarkov.physics.kernel import closed_form_kernel, exponential_sum_kernel
from qiskit_nonmarkov.physics.memory_equation import mode_function
from qiskit_nonmarkov.physics.spectators import CoherenceModel, TwoStateFactor
from tests import references

TIMES = np.array([0, 3.7, 21.0, 60.0, 100.0])


class System:
    """Random parameters in microseconds, a random product state, and QuTiP's solution."""

    def __init__(self, spectators):
        rng, size = np.random.default_rng(spectators), spectators + 1
        self.size, self.omega_0 = size, rng.uniform(-0.4, 0.4)
        self.couplings = rng.uniform(-0.3, 0.3, spectators)
        self.gamma_down, self.gamma_phi = (
            rng.uniform(0.002, 0.02, size),
            rng.uniform(0, 0.004, size),
        )
        self.readout = rng.uniform(0, 0.08, (size, 2))
        self.theta, self.phi = rng.uniform(0.3, 2.8, size), rng.uniform(-3, 3, size)
        self.bloch = np.transpose(
            [
                np.sin(self.theta) * np.cos(self.phi),
                np.sin(self.theta) * np.sin(self.phi),
                np.cos(self.theta),
            ]
        )
        self.excited, self.rates = (
            (1 - self.bloch[:, 2]) / 2,
            self.gamma_down / 2 + 2 * self.gamma_phi,
        )
        self.states = references.mesolve(
            TIMES,
            self.bloch,
            omega_0=self.omega_0,
            couplings=self.couplings,
            gamma_down=self.gamma_down,
            gamma_phi=self.gamma_phi,
        )

    def closed_form_error(self):
        factors = map(TwoStateFactor, self.couplings, self.gamma_down[1:], self.excited[1:])
        expected = np.array([state.ptrace(0).full()[0, 1] for state in self.states])
        found = CoherenceModel(self.omega_0, self.rates[0], tuple(factors))(TIMES)
        return np.abs(found - expected / expected[0]).max()

    def joint_distribution_error(self):
        values = np.zeros(model.slot(self.size, 0))
        values[[model.FREQUENCY, model.DAMPING]] = (
            self.omega_0 - self.couplings.sum(),
            self.rates[0],
        )
        model.per_qubit(values)[:] = np.column_stack(
            [self.gamma_down, self.readout, [0, *self.couplings]]
        )
        outcomes = np.array(list(np.ndindex(*[2] * (self.size - 1))), dtype=int).T
        ones, worst = np.ones(outcomes.shape[1]), 0
        for time, state in zip(TIMES, self.states, strict=True):
            times = np.full(self.size, time)
            cells = PopulationCells(times, times, times, np.arange(self.size), self.excited)
            z = model.predict_population(values, cells)[0][1:, None]
            spectators = ((1 + (1 - 2 * outcomes) * z) / 2).prod(axis=0)
            for axis, turn in (("X", 1), ("Y", 1j)):
                projection = turn * (self.bloch[0, 0] - 1j * self.bloch[0, 1]) * ones
                cells = CoherenceCells(
                    time * ones, ones, ones, projection, np.outer(self.excited[1:], ones), outcomes
                )
                mean = model.predict_coherence(values, cells)[0]
                found = np.ravel([(1 + mean) / 2 * spectators, (1 - mean) / 2 * spectators])
                expected = references.joint_distribution(state, axis, self.readout).ravel()
                worst = max(worst, np.abs(found - expected).max())
        return worst

    def simulator_error(self):
        # QuTiP's spectators have no term of their own, so beside |0> they turn at −J.
        backend = IdleNoiseSimulator(
            self.size,
            f_zz={(0, k): 1e6 * J / np.pi for k, J in enumerate(self.couplings, 1)},
            t1=1e-6 / self.gamma_down,
            t2=1e-6 / self.rates,
            detuning=np.array([self.omega_0 - self.couplings.sum(), *-self.couplings])
            * 1e6
            / 2
            / np.pi,
        )
        rng, worst = np.random.default_rng(0), 0
        for time, state in zip(TIMES, self.states, strict=True):
            for _ in range(4):
                circuit, rotation = QuantumCircuit(self.size), QuantumCircuit(self.size)
                for k in range(self.size):
                    circuit.u(self.theta[k], self.phi[k], 0, k)
                    circuit.delay(time, k, "us")
                    rotation.u(*rng.uniform(0, 6, 3), k)
                found = backend.probabilities(circuit.compose(rotation).measure_all(inplace=False))
                expected = (
                    DensityMatrix(state.full()).reverse_qargs().evolve(rotation).probabilities()
                )
                worst = max(worst, np.abs(list(found.values()) - expected).max())
        return worst


@pytest.mark.parametrize("spectators", range(4))
def test_agrees_with_qutip(spectators):
    system = System(spectators)
    assert system.closed_form_error() < 1e-8
    assert system.joint_distribution_error() < 1e-8
    assert system.simulator_error() < 1e-8


def spectator_model(couplings, decays=None, excited=None, beat=None):
    decays = np.linspace(0.004, 0.011, len(couplings)) if decays is None else decays
    factors = map(TwoStateFactor, couplings, decays, excited or [0.5] * len(couplings))
    return CoherenceModel(0.11, 0.012, tuple(factors), beat)


COUPLINGS = [-0.245, 0.195, 0.113, 0.07, -0.16, 0.031]
KERNEL_CASES = {f"{n} spectators": spectator_model(COUPLINGS[:n]) for n in range(1, 7)} | {
    "4 equal couplings": spectator_model([0.15] * 4),
    "6 identical spectators": spectator_model([0.15] * 6, [0.006] * 6),
    "identical, without decay": spectator_model([0.15] * 3, [0] * 3),
    "a zero coupling": spectator_model([0.2, 0, -0.1]),
    "polarised": spectator_model(COUPLINGS[:4], excited=[0, 1, 0.2, 0.9]),
    "all excited": spectator_model([0.15] * 3, [0.006] * 3, [1] * 3),
    "a beat": spectator_model(COUPLINGS[:2], beat=TwoStateFactor(0.05, 0, 0.6)),
}


def kernel_error(coherence):
    kernel, times = closed_form_kernel(coherence), np.linspace(0, 100, 51)
    found = references.integrate_memory_equation(coherence.eigenvalue + kernel.delta, kernel, times)
    return np.abs(found - coherence(times)).max()


@pytest.mark.parametrize("case", KERNEL_CASES)
def test_memory_equation_returns_the_mode(case):
    assert kernel_error(KERNEL_CASES[case]) < 1e-6


def test_kernel_of_one_spectator_matches_the_hand_solution():
    coherence = spectator_model([0.2], [0.01])
    expected = -(0.2**2 + 0.2j * 0.01) * np.exp((coherence.eigenvalue - 0.01) * TIMES)
    np.testing.assert_allclose(closed_form_kernel(coherence)(TIMES), expected, atol=1e-14)


@given(st.lists(st.tuples(st.floats(-0.6, 0.6), st.floats(0, 0.03), st.floats(0, 1)), max_size=4))
def test_kernel_solves_back_to_any_model(factors):
    coherence = CoherenceModel(0.1, 0.01, tuple(TwoStateFactor(*factor) for factor in factors))
    kernel = closed_form_kernel(coherence)
    assert kernel.delta == pytest.approx(
        -1j * sum((1 - 2 * p) * J for J, _, p in factors), abs=1e-9
    )
    np.testing.assert_allclose(
        mode_function(coherence.eigenvalue, kernel, TIMES), coherence(TIMES), atol=1e-6
    )


def test_kernel_of_a_sum_of_exponentials():
    exponents, amplitudes = (
        np.array([-0.01 + 0.2j, -0.03 - 0.1j, -0.005]),
        np.array([0.5, 0.3j, 0.4]),
    )
    kernel, times = exponential_sum_kernel(exponents, amplitudes, -0.02), np.linspace(0, 100, 51)
    found = references.integrate_memory_equation(-0.02 + kernel.delta, kernel, times)
    np.testing.assert_allclose(
        found, np.exp(np.outer(times, exponents)) @ amplitudes / amplitudes.sum(), atol=1e-7
    )


def test_choi_convention_is_qiskits():
    transfer = channels.with_trace_row(np.random.default_rng(0).normal(size=(3, 4)))
    choi = channels.choi_from_transfer(transfer)
    np.testing.assert_allclose(choi, Choi(PTM(transfer)).data, atol=1e-12)
    np.testing.assert_allclose(channels.transfer_from_choi(choi), transfer, atol=1e-12)


@given(st.integers(0, 1000))
def test_information_measures(seed):
    state = random_density_matrix([2, 2], seed=seed)
    assert information.mutual_information(state.data) == pytest.approx(
        qiskit_mutual_information(state)
    )
    vectors = np.random.default_rng(seed).uniform(-0.55, 0.55, (2, 3))
    first, second = (references.bloch_state(0.99 * vector) for vector in vectors)
    expected = np.trace(first @ (logm(first) - logm(second))).real / np.log(2)
    assert information.relative_entropy(*vectors, 0.01) == pytest.approx(expected)

"""The closed form, the fit's distribution, the simulator and kernels against references."""

from itertools import pairwise

import numpy as np
import pytest
import qutip
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import PTM, Choi, DensityMatrix, random_density_matrix
from qiskit.quantum_info import mutual_information as qiskit_mutual_information
from scipy.integrate import quad
from scipy.linalg import logm

from qiskit_nonmarkov import IdleNoiseSimulator
from qiskit_nonmarkov.backend.listing import Grid
from qiskit_nonmarkov.data.dataset import Dataset, Setting
from qiskit_nonmarkov.experiments.circuits import VirtualZGates, _idle_layers
from qiskit_nonmarkov.inference.model.expectation import Expectation
from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.model.observations import Observations
from qiskit_nonmarkov.physics import channels
from qiskit_nonmarkov.physics.environment import Environment
from qiskit_nonmarkov.physics.kernel import exponential_sum_kernel, mode_function
from qiskit_nonmarkov.physics.mechanisms import MECHANISMS
from qiskit_nonmarkov.physics.mechanisms.base import Term
from qiskit_nonmarkov.physics.sequences import NO_PULSES, X_AXIS, Y_AXIS, PulseSequence, cpmg, pdd
from qiskit_nonmarkov.physics.two_state import TwoState
from tests.support import references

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

    def model(self):
        qubits = [
            own | {"decay": decay, "false_one": errors[0], "false_zero": errors[1]}
            for own, decay, errors in zip(
                Model.ideal(self.size).qubits, self.gamma_down, self.readout, strict=True
            )
        ]
        qubits[0].update(
            frequency=self.omega_0 - self.couplings.sum(), dephasing=2 * self.gamma_phi[0]
        )
        for own, coupling in zip(qubits[1:], self.couplings, strict=True):
            own["splitting"] = 2 * coupling
        return Model(tuple(qubits))

    def closed_form_error(self):
        expected = np.array([state.ptrace(0).full()[0, 1] for state in self.states])
        found = self.model().environment(self.excited[1:]).coherence(TIMES)[0]
        return np.abs(found - expected / expected[0]).max()

    def joint_distribution_error(self):
        """With QuTiP's probabilities as counts, each cell's mean must be what the model expects."""
        prep = tuple(f"theta={t} phi={p}" for t, p in zip(self.theta, self.phi, strict=True))
        settings, counts = [], []
        for time, state in zip(TIMES, self.states, strict=True):
            for axis in "XYZ":
                chances = references.joint_distribution(state, axis, self.readout)
                settings.append(Setting(time, prep, axis + "Z" * (self.size - 1)))
                counts.append({"".join(map(str, k[::-1])): p for k, p in np.ndenumerate(chances)})
        cells = Observations.of(Dataset.from_counts(range(self.size), settings, counts), 1.0)
        expected = Expectation(self.model(), cells)
        return max(
            np.abs(expected.coherence - cells.coherence.mean).max(),
            np.abs(expected.population - cells.population.mean).max(),
        )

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


def term(name, **values):
    return Term(MECHANISMS[name], values)


def spectator_model(couplings, decays=None, excited=None, terms=()):
    decays = np.linspace(0.004, 0.011, len(couplings)) if decays is None else decays
    excited = [0.5] * len(couplings) if excited is None else excited
    spectators = map(TwoState, 2 * np.array(couplings), decays, excited)
    return Environment(0.11 - sum(couplings), 0.006, 0.009, tuple(spectators), terms)


DEFECT = term("defect", coupling=0.19, detuning=0.3, rate=0.04)
TELEGRAPH = term("fluctuator", splitting=0.2, rate=0.05, imbalance=0.2)
SECOND_STATE = term("second state", share=0.3, excess=6.0, shift=0.04)
COUPLINGS = [-0.245, 0.195, 0.113, 0.07, -0.16, 0.031]
KERNEL_CASES = {f"{n} spectators": spectator_model(COUPLINGS[:n]) for n in range(1, 7)} | {
    "4 equal couplings": spectator_model([0.15] * 4),
    "6 identical spectators": spectator_model([0.15] * 6, [0.006] * 6),
    "identical, without decay": spectator_model([0.15] * 3, [0] * 3),
    "a zero coupling": spectator_model([0.2, 0, -0.1]),
    "polarised": spectator_model(COUPLINGS[:4], excited=[0, 1, 0.2, 0.9]),
    "all excited": spectator_model([0.15] * 3, [0.006] * 3, [1] * 3),
    "a beat": spectator_model(COUPLINGS[:2], terms=(term("fluctuator", splitting=0.1),)),
    "telegraph noise": spectator_model(COUPLINGS[:1], terms=(TELEGRAPH,)),
    "a second state": spectator_model(
        COUPLINGS[:1], terms=(term("fluctuator", splitting=0.1), SECOND_STATE)
    ),
    "a defect and a second state": spectator_model([], terms=(DEFECT, SECOND_STATE)),
    "a defect": spectator_model([], terms=(DEFECT,)),
    "a defect, ZZ and telegraph noise": spectator_model(COUPLINGS[:2], terms=(DEFECT, TELEGRAPH)),
}


def kernel_error(environment):
    """How far ξ₂, and ξ₁ where it has a kernel, are from the solution of the memory equation."""
    times = np.linspace(0, 100, 51)
    modes = [(environment.eigenvalue, environment.transverse_kernel(), environment.coherence)]
    if environment.longitudinal_kernel():
        modes.append((-environment.decay, environment.longitudinal_kernel(), environment.excited))
    return max(
        np.abs(references.integrate_memory_equation(rate + k.delta, k, times) - mode(times)).max()
        for rate, k, mode in modes
    )


@pytest.mark.parametrize("case", KERNEL_CASES)
def test_memory_equation_returns_the_mode(case):
    assert kernel_error(KERNEL_CASES[case]) < 1e-6


def test_kernel_of_one_spectator_matches_the_hand_solution():
    coherence = spectator_model([0.2], [0.01])
    expected = -(0.2**2 + 0.2j * 0.01) * np.exp((coherence.eigenvalue - 0.01) * TIMES)
    np.testing.assert_allclose(coherence.transverse_kernel()(TIMES), expected, atol=1e-14)


@given(st.lists(st.tuples(st.floats(-0.6, 0.6), st.floats(0, 0.03), st.floats(0, 1)), max_size=4))
def test_kernel_solves_back_to_any_model(factors):
    coherence = spectator_model(*np.reshape(factors, (-1, 3)).T)
    kernel = coherence.transverse_kernel()
    assert kernel.delta == pytest.approx(
        -1j * sum((1 - 2 * p) * J for J, _, p in factors), abs=1e-9
    )
    np.testing.assert_allclose(
        mode_function(coherence.eigenvalue, kernel, TIMES), coherence.coherence(TIMES)[0], atol=1e-6
    )


def qutip_modes(pulses, time, start):
    """ρ₀₁ and ρ₁₁ of a qubit with a spectator, `TELEGRAPH` and `DEFECT`, from a Bloch vector."""
    lower = [qutip.expand_operator(qutip.destroy(2), [2] * 4, k) for k in range(4)]
    qubit, spectator, switch, defect = (operator.dag() * operator for operator in lower)
    hamiltonian = 0.04 * qubit + 0.34 * defect + qubit * (0.14 * spectator + 0.2 * switch - 0.1)
    hamiltonian += 0.19 * (lower[0].dag() * lower[3] + lower[3].dag() * lower[0])
    rates = 0.006, 0.004, 0.05 * 0.4, 0.04, 0.05 * 0.6, 2 * 0.009
    jumps = map(lambda r, op: r**0.5 * op, rates, [*lower, lower[2].dag(), qubit])
    generator, now = qutip.liouvillian(hamiltonian, list(jumps)), 0
    vectors = start, (1, 0, 0), (0, 0, -0.2), (0, 0, 1)
    state = qutip.tensor([qutip.Qobj(references.bloch_state(vector)) for vector in vectors])
    for end in sorted({1.0, *pulses[0].times, *pulses[1].times}):
        state, now = (generator * (end - now) * time).expm()(state), end
        for sequence, operator in zip(pulses, lower, strict=False):
            if end in sequence.times:
                half = np.exp(-1j * sequence.axes[sequence.times.index(end)]) * operator
                state = (half + half.dag()) * state * (half + half.dag())
    return state.ptrace(0).full()[[0, 1], 1]


MIXED_AXES = PulseSequence("mixed", (0.2, 0.5, 0.9), (Y_AXIS, X_AXIS, 0.7))


@pytest.mark.parametrize(
    "pulses", [(NO_PULSES,) * 2, (cpmg(1),) * 2, (cpmg(2), pdd(2)), (MIXED_AXES, pdd(2))]
)
def test_a_defect_with_zz_and_telegraph_noise_agrees_with_qutip(pulses):
    environment, times = spectator_model([0.07], terms=(DEFECT, TELEGRAPH)), np.array([23.0])
    found = environment.coherence(times, pulses)[0, 0] * pulses[0].turned(0.5)
    assert found == pytest.approx(qutip_modes(pulses, 23.0, (1, 0, 0))[0], abs=1e-9)
    found = environment.excited(times, pulses)[0, 0]
    assert found == pytest.approx(qutip_modes(pulses, 23.0, (0, 0, -1))[1], abs=1e-9)


@pytest.mark.parametrize("sequence", [NO_PULSES, cpmg(1), cpmg(4)])
@pytest.mark.parametrize(
    ("noise", "spectrum"),
    [
        (term("Gaussian noise", variance=3.0, rate=2.0), lambda w: 12 / np.pi / (4 + w**2)),
        (term("1/f noise", variance=0.4, cutoff=1e-3), lambda w: 0.4 / w * (w > 1e-3)),
    ],
    ids=["Ornstein–Uhlenbeck", "1/f"],
)
def test_gaussian_noise_is_the_integral_over_the_filter_function(noise, spectrum, sequence):
    ends = np.array([0, *sequence.times, 1])

    def integrand(w):
        return (
            spectrum(w)
            * abs(np.diff(np.exp(1j * w * ends)) @ (-1) ** np.arange(len(ends) - 1) / w) ** 2
        )

    edges = np.append(0, np.geomspace(1e-3, 1e3, 60))
    variance = sum(quad(integrand, a, b)[0] for a, b in pairwise(edges))
    found = -2 * np.log(noise.factor(np.ones(1), sequence)[0])
    assert found == pytest.approx(variance, rel=1e-3)


def test_a_circuit_plays_each_pulse_about_its_axis():
    circuit = QuantumCircuit(1)
    circuit.h(0)
    circuit.rz(0.3, 0)
    start = DensityMatrix(circuit).data[0, 1]
    for (operations,) in _idle_layers(1e-6, 1, Grid(), (MIXED_AXES,), VirtualZGates):
        for operation in operations:
            circuit.append(operation, [0])
    assert DensityMatrix(circuit).data[0, 1] == pytest.approx(MIXED_AXES.turned(start))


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
    assert channels.mutual_information(state.data) == pytest.approx(
        qiskit_mutual_information(state)
    )
    vectors = np.random.default_rng(seed).uniform(-0.55, 0.55, (2, 3))
    first, second = (references.bloch_state(0.99 * vector) for vector in vectors)
    expected = np.trace(first @ (logm(first) - logm(second))).real / np.log(2)
    assert channels.relative_entropy(*vectors, 0.01) == pytest.approx(expected)


@pytest.mark.parametrize("step", [1e-7, 0.1])
def test_a_batch_of_exchanges_is_its_members(step):
    def environment(shift):
        defect = term("defect", coupling=0.19 + shift[0], detuning=0.3, rate=0.04)
        spectator = TwoState(0.14 + shift[1], 0.004, 0.5 + shift[2], 0.01)
        return Environment(0.04, 0.006, 0.009, (spectator,), (defect, TELEGRAPH))

    def modes(shift):
        own, pulses, times = environment(shift), (MIXED_AXES, pdd(2)), TIMES + shift[3]
        return np.hstack([own.coherence(times, pulses), own.excited(times, pulses)])

    shifts = step * np.eye(6)[:, 1:5]
    batch = modes(shifts.T[..., None])
    alone = np.vstack([modes(shift) for shift in shifts])
    np.testing.assert_allclose((batch - batch[0]) / step, (alone - alone[0]) / step, atol=1e-3)

"""The checks that IBM's runtime makes before it sends a circuit, and random circuits for them."""

from functools import cache

import numpy as np
from qiskit.circuit import Parameter
from qiskit.circuit.library import RXGate, RZZGate
from qiskit.circuit.random import random_circuit
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit_ibm_runtime.utils.utils import is_isa_circuit, is_valid_rzz_pub


@cache
def with_fractional_gates(fake):
    """A snapshot with `rx` and `rzz`, as the runtime adds them."""
    backend = fake()
    target = backend.target
    bounds = [(0, np.pi / 2)]
    target.add_instruction(
        RZZGate(Parameter("angle")), dict(target.get("cz") or target["cx"]), angle_bounds=bounds
    )
    target.add_instruction(RXGate(Parameter("angle")), dict(target["sx"]))
    return backend


def random_job(seed):
    """A random circuit of 3 to 8 qubits, with `rzz` of any angle and a delay."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(3, 9))
    circuit = random_circuit(size, int(rng.integers(2, 6)), max_operands=2, seed=seed)
    circuit.delay(2, 0, "us")
    for _ in range(size):
        circuit.rzz(rng.uniform(-4, 4), *rng.choice(size, 2, replace=False).tolist())
    circuit.rx(0.3, range(size))
    return circuit.measure_all(inplace=False)


def refusal(circuit, backend):
    """Why the runtime would not send the circuit, or an empty string."""
    try:
        backend.check_faulty(circuit)
    except ValueError as error:
        return str(error)
    return is_isa_circuit(circuit, backend.target) or is_valid_rzz_pub(SamplerPub(circuit))

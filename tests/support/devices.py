"""Hard devices, and which of an analysis's good results are wrong about them."""

from dataclasses import replace
from itertools import product

import numpy as np
from qiskit import QuantumCircuit

from qiskit_nonmarkov import IdleNoiseSimulator, SpectatorZZCharacterization
from qiskit_nonmarkov.noise.idle import predicted_gain
from qiskit_nonmarkov.physics.environment import Environment, joint_systems
from qiskit_nonmarkov.physics.mechanisms import MECHANISMS
from qiskit_nonmarkov.physics.mechanisms.base import Term
from qiskit_nonmarkov.physics.sequences import NO_PULSES, cpmg, scheme_sequences
from qiskit_nonmarkov.physics.two_state import TwoState
from tests.support.helpers import planned, random_device

TURN = 2 * np.pi
ZZ = {(0, 1): 60e3, (0, 2): -37e3}


def plain(size=2, **changes):
    """T1 = 200 µs, γφ = 3,000/s, readout errors of 1% and 2%, and spectators with no ZZ."""
    size = 1 + len(changes.get("f_zz", range(size - 1)))
    return {
        "num_qubits": size,
        "f_zz": {(0, k): 0.0 for k in range(1, size)},
        "t1": 200e-6,
        "t2": 1 / 8500,
        "readout_error": [(0.01, 0.02)] * size,
    } | changes


def telegraph(splitting, each_way):
    return {
        "fluctuators": {0: [{"splitting": splitting, "rate": 2 * each_way}]},
        "detuning": {0: -splitting / 2},
    }


def defect(coupling, detuning, lifetime):
    return {"defects": {0: {"coupling": coupling, "detuning": detuning, "lifetime": lifetime}}}


# By name: the shots, and the device as a function of a factor on the parameters that define it.
HARD_DEVICES = {
    "Detuned by 1.3 MHz": (1000, lambda s: plain(detuning={0: 1.3e6 * s})),
    "Crosstalk 0.5%": (10_000, lambda s: plain(3, readout_crosstalk=0.005 * s)),
    "Crosstalk 1%": (1000, lambda s: plain(3, readout_crosstalk=0.01 * s)),
    "Crosstalk 2%, with ZZ": (1000, lambda s: plain(f_zz=ZZ, readout_crosstalk=0.02 * s)),
    "Telegraph, 30 kHz, 1e5/s": (10_000, lambda s: plain(**telegraph(30e3 * s, 1e5 * s))),
    "Ornstein–Uhlenbeck, 8 kHz, 10 µs": (
        8000,
        lambda s: plain(slow_noise={0: 8e3 * s}, noise_correlation_time=10e-6 * s),
    ),
    "Telegraph, 30 kHz, 1e4/s": (3000, lambda s: plain(**telegraph(30e3 * s, 1e4 * s))),
    "Defect, 30 kHz, 100 kHz, 50 µs": (
        1000,
        lambda s: plain(**defect(30e3 * s, 1e5 * s, 50e-6 * s)),
    ),
    "Defect, 10 kHz, resonant, 50 µs": (3000, lambda s: plain(**defect(10e3 * s, 0, 50e-6 * s))),
    "Defect, 50 kHz, resonant, 10 µs, with ZZ": (
        10_000,
        lambda s: plain(f_zz=ZZ, **defect(50e3 * s, 0, 10e-6 * s)),
    ),
    "Defect, 20 kHz, 100 kHz, 20 µs": (
        1000,
        lambda s: plain(**defect(20e3 * s, 1e5 * s, 20e-6 * s)),
    ),
    "T2 = 5 µs, f_zz = 300 and 1,500 kHz": (
        1000,
        lambda s: plain(f_zz={(0, 1): 3e5 * s, (0, 2): 15e5 * s}, t2={0: 5e-6 * s}),
    ),
    "Beats of 2.5 and 15 kHz, with ZZ": (
        10_000,
        lambda s: plain(f_zz=ZZ, beat_frequency={0: 15e3 * s}, **telegraph(5e3 * s, 0)),
    ),
    "5% start in |1⟩": (4000, lambda s: plain(preparation_error=0.05 * s)),
    "60 ns gates, 1% over-rotation, 2% thermal, with ZZ": (
        10_000,
        lambda s: plain(
            f_zz=ZZ, gate_duration=60e-9 * s, over_rotation=0.01 * s, thermal_population=0.02 * s
        ),
    ),
}


def mixed_device(rng):
    """A random device with each mechanism at some chance, and with every imperfection."""
    device = random_device(rng)
    size, fluctuators = device["num_qubits"], []
    device["detuning"] = {0: rng.uniform(-2e6, 2e6)}
    if rng.random() < 0.5:
        del device["beat_frequency"]
    if rng.random() < 0.25:
        fluctuators.append(
            {"splitting": rng.uniform(10e3, 60e3), "rate": 10 ** rng.uniform(3.5, 5.5)}
        )
    if rng.random() < 0.25:
        stray = {
            "population": rng.uniform(0.03, 0.12),
            "rate": 1 / rng.uniform(1e-4, 3e-4),
            "equilibrium": 0.0,
        }
        fluctuators.append({"splitting": rng.choice([-1, 1]) * rng.uniform(30e3, 150e3), **stray})
    if rng.random() < 0.3:
        device |= {
            "slow_noise": {0: rng.uniform(1e3, 6e3)},
            "noise_correlation_time": 10 ** rng.uniform(-5, -3.5),
        }
    if rng.random() < 0.15:
        device["flicker_noise"] = {0: rng.uniform(200, 800)}
    if rng.random() < 0.15:
        device |= defect(
            rng.uniform(10e3, 100e3), rng.uniform(-100e3, 100e3), rng.uniform(10e-6, 60e-6)
        )
    return device | {
        "fluctuators": {0: fluctuators},
        "readout_crosstalk": rng.uniform(0, 0.02),
        "preparation_error": rng.uniform(0, 0.03, size),
        "thermal_population": rng.uniform(0, 0.02, size),
        "gate_duration": rng.uniform(20e-9, 60e-9),
        "over_rotation": rng.uniform(-0.01, 0.01, size),
    }


class _GivenTwoState(type(MECHANISMS["fluctuator"])):
    def system(self, values):
        return values["system"]


def _after_half_pulse(device, qubit):
    return 0.5 + (0.5 - device.preparation_error[qubit]) * np.sin(
        np.pi / 2 * device.over_rotation[qubit]
    )


def true_environment(device):
    """The main qubit of a device, with its spectators in |+⟩."""
    own = IdleNoiseSimulator(**device)._device
    systems = [
        TwoState(
            2 * J,
            own.relaxation[k],
            own.preparation_error[k] if k >= own.num_qubits else _after_half_pulse(own, k),
            own.thermal[k],
        )
        for k, J in own.couplings[0].items()
    ]
    spectators, hidden = systems[: own.num_qubits - 1], systems[own.num_qubits - 1 :]
    hidden += [TwoState(2 * own.beat[0], offset=-own.beat[0])] * bool(own.beat[0])
    terms = [Term(_GivenTwoState(), dict(system=system)) for system in hidden]
    if width := device.get("slow_noise", {}).get(0):
        noise = dict(
            variance=(TURN * width) ** 2, rate=1 / device.get("noise_correlation_time", np.inf)
        )
        terms.append(Term(MECHANISMS["Gaussian noise"], noise))
    if flicker := device.get("flicker_noise", {}).get(0):
        terms.append(
            Term(MECHANISMS["1/f noise"], dict(variance=(TURN * flicker) ** 2, cutoff=TURN))
        )
    for k, coupling in own.exchange[0].items():
        values = dict(
            coupling=coupling, detuning=own.frequency[k] - own.frequency[0], rate=own.relaxation[k]
        )
        terms.append(Term(MECHANISMS["defect"], values))
    return Environment(
        own.frequency[0], own.relaxation[0], own.dephasing[0], tuple(spectators), tuple(terms)
    )


def free_delays(device):
    """Those of a planned run."""
    return planned(SpectatorZZCharacterization, IdleNoiseSimulator(**device))._plan().free


def true_values(device, estimate, scheme):
    """Every value that would be right for this row, or None if the device defines none."""
    truth = true_environment(device)
    hidden = [term.system for term in truth.terms if isinstance(term.system, TwoState)]
    centre = truth.frequency + sum(
        s.offset + s.splitting / 2 for s in hidden if s.population > 0.15
    )
    rates = IdleNoiseSimulator(**device)._device.relaxation
    exchange = next((t.values for t in truth.terms if t.mechanism.name == "defect"), None)
    f_zz = device["f_zz"].get(estimate.qubits)
    known = {
        "f_zz": lambda: [f_zz],
        "gamma_down": lambda: [rates[estimate.qubits[0]]],
        "relaxation_time": lambda: [1 / rates[0]],
        "transverse_rate": lambda: [truth.transverse_rate],
        "echo_time": lambda: [true_echo_time(truth)],
        "gamma_phi": lambda: [truth.dephasing / 2],
        "omega_0": lambda: [centre + truth.omega_0 - truth.frequency],
        "detuning": lambda: [-centre / TURN],
        "beat_frequency": lambda: [abs(s.splitting) / 2 / TURN for s in hidden],
        "fluctuator_splitting": lambda: [
            sign * s.splitting / TURN for s in hidden for sign in (1, -1)
        ],
        "fluctuator_rate": lambda: [s.rate for s in hidden],
        "fluctuator_population": lambda: [
            p for s in hidden for p in (s.population, 1 - s.population)
        ],
        "defect_coupling": lambda: [exchange["coupling"] / TURN] if exchange else [],
        "defect_detuning": lambda: (
            [(exchange["detuning"] + truth.frequency - centre) / TURN] if exchange else []
        ),
        "defect_lifetime": lambda: [1 / exchange["rate"]] if exchange else [],
        "decoupling_gain": lambda: true_gain(device, truth, scheme),
    }
    if not device.get("flicker_noise"):
        known["slow_noise"] = lambda: [device.get("slow_noise", {}).get(0, 0)]
    return known[estimate.name]() if estimate.name in known else None


def true_gain(device, truth, scheme):
    """Beside a defect, the formula is exact only for a few two-state systems and no other noise."""
    duration = free_delays(device)[-1]
    others = [term for term in truth.terms if not term.exchanges]
    is_joint = all(isinstance(term.system, TwoState) for term in others)
    is_joint &= len(truth.spectators) + len(others) <= joint_systems(1)
    if is_joint or not truth.exchanges:
        return predicted_gain(truth, scheme, duration)
    ideal = dict(readout_error=0, readout_crosstalk=0, gate_duration=0, over_rotation=0)
    backend = IdleNoiseSimulator(**device | ideal | {"preparation_error": 0})
    times = duration * (np.arange(150) + 0.5) / 150
    pulses = scheme_sequences(scheme, backend.num_qubits)
    echoed = [mean_square_coherence(backend, times, pulses, start, 2000) for start in (0, TURN / 4)]
    free = mean_square_coherence(backend, times, [NO_PULSES] * backend.num_qubits, 0, 20_000)
    return [np.sqrt(np.mean(echoed) / free)]


def mean_square_coherence(backend, times, pulses, start, shots):
    """Of qubit 0, sampled with all qubits on the equator. The shot noise's share is taken out."""
    circuits = []
    for time, axis in product(times, (0, TURN / 4)):
        circuit = QuantumCircuit(len(pulses), 1)
        circuit.h(circuit.qubits)
        circuit.rz(start, 0)
        for qubit, sequence in enumerate(pulses):
            first, *waits = np.diff([0, *sequence.times, 1]) * time
            circuit.delay(first, qubit, "s")
            for wait in waits:
                circuit.x(qubit)
                circuit.delay(wait, qubit, "s")
        circuit.rz(axis, 0)
        circuit.h(0)
        circuit.measure(0, 0)
        circuits.append(circuit)
    counts = backend.run(circuits, shots=shots).result().get_counts()
    signals = np.array([2 * found.get("0", 0) / shots - 1 for found in counts])
    return 2 * np.mean(signals**2 - (1 - signals**2) / (shots - 1))


def true_echo_time(truth):
    times = np.geomspace(1e-7, 1e-2, 3000)
    curve = np.abs(replace(truth, spectators=()).coherence(times, (cpmg(1),))[0])
    return times[np.flatnonzero(curve > np.exp(-1))[-1]]


def true_labels(device):
    """The verdicts, sources and schemes that would not be wrong."""
    delays = free_delays(device)
    truth, times = true_environment(device), np.linspace(0, delays[-1], 4000)
    curves = np.abs(truth.coherence(times)[0]), truth.excited(times)[0]
    rise = max((curve - np.minimum.accumulate(curve)).max() for curve in curves)
    coupled, noisy = any(device["f_zz"].values()), bool(truth.terms)
    verdicts = {"revival"} if rise > 1e-4 else set()
    sampled = np.abs(truth.coherence(delays)[0])
    if coupled and (sampled - np.minimum.accumulate(sampled)).max() < 0.2:
        verdicts.add("coupled")
    if rise < 0.1:
        # Noise too weak for the data is within what `none` says that it could have missed.
        verdicts |= {"coupled"} if coupled else {"correlated", "none"} if noisy else {"none"}
    sources = {"spectator_zz"} if coupled else {"none"} if rise < 0.1 else set()
    if any(
        t.system.splitting > t.system.rate or t.system.population < 0.15
        for t in truth.terms
        if isinstance(t.system, TwoState)
    ):
        sources.add("both" if coupled else "local_beat")
    gains = {s: predicted_gain(truth, s, delays[-1])[0] for s in ("simultaneous", "staggered")}
    schemes = {scheme for scheme, gain in gains.items() if gain > 1}
    return {
        "memory_verdict": verdicts,
        "memory_source": sources | ({"defect"} if truth.exchanges else set()),
        "decoupling_scheme": schemes | ({"none"} if max(gains.values()) < 1.15 else set()),
    }


def pulls(device, estimates):
    """For each row with a truth: how many σ it is off. A wrong label is infinitely far off."""
    labels = true_labels(device)
    scheme = next((row.value for row in estimates if row.name == "decoupling_scheme"), None)
    for row in estimates:
        if row.name in labels:
            yield row, 0.0 if row.value in labels[row.name] else np.inf
        elif row.error is not None and (truths := true_values(device, row, scheme)) is not None:
            yield row, min((abs(row.value - truth) / row.error for truth in truths), default=np.inf)


def wrong_results(device, estimates):
    """The good results that are 5σ off, as text."""
    return [
        f"{row.name} = {row.value} ± {row.error} ({off:.1f}σ)"
        for row, off in pulls(device, estimates)
        if off > 5 and not row.doubt
    ]

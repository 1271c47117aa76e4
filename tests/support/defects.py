"""Idles beside a defect under trains of pulses, from QuTiP alone."""

import numpy as np
import qutip

from qiskit_nonmarkov import IdleNoiseSimulator, SpectatorZZCharacterization
from tests.support.helpers import rows, run

T1, T2, PULSE_TIME, PULSE_ERROR = 300e-6, 300e-6, 32e-9, 1e-4
CANDIDATES = [f"{family}{2**k}" for family in ("cpmg", "xy") for k in range(1, 8)]
CANDIDATES.remove("xy2")
# The coupling, the detuning and the lifetime of three that a fixed sequence makes worse.
HARMED = [(10e3, 0.0, 50e-6), (50e3, 0.0, 10e-6), (30e3, 100e3, 50e-6)]


def true_error(defect, name, time):
    """One minus the average fidelity. A free idle has its mean phase corrected, and no other."""
    coupling, detuning, lifetime = defect
    qubit, partner = (qutip.expand_operator(qutip.destroy(2), [2, 2], k) for k in (0, 1))
    swap = qubit.dag() * partner + partner.dag() * qubit
    hamiltonian = 2 * np.pi * (detuning * partner.dag() * partner + coupling * swap)
    dephasing = np.sqrt(2 / T2 - 1 / T1) * qubit.dag() * qubit
    generator = qutip.liouvillian(
        hamiltonian, [qubit / T1**0.5, partner / lifetime**0.5, dephasing]
    )
    count = int(name.lstrip("frecpmgxy") or 0)
    axes = ("XYXYYXYX" * 16 if name.startswith("xy") else "X" * 128)[:count]
    paulis = {"X": qutip.sigmax(), "Y": qutip.sigmay(), "Z": qutip.sigmaz()}
    wait = (generator * time / max(2 * count, 1)).expm()
    channel = qutip.to_super(qutip.qeye([2, 2])) if count else wait
    for axis in axes:
        channel = wait * qutip.to_super(paulis[axis] & qutip.qeye(2)) * wait * channel
    after = [channel(pauli & qutip.fock_dm(2, 0)).ptrace(0) for pauli in paulis.values()]
    kept = np.array([[(a * b).tr().real / 2 for a in paulis.values()] for b in after])
    in_plane = kept[0, 0] + kept[1, 1]
    if not count:
        in_plane = np.hypot(in_plane, kept[0, 1] - kept[1, 0])
    return 0.5 - (in_plane + kept[2, 2]) * (1 - 2 * PULSE_ERROR) ** count / 6


def device(defect, seed):
    own = dict(zip(("coupling", "detuning", "lifetime"), defect, strict=True))
    backend = IdleNoiseSimulator(
        1, t1=T1, t2=T2, gate_duration=PULSE_TIME, readout_error=0.01, defects={0: own}, seed=seed
    )
    backend.target["x"][0,].error = PULSE_ERROR
    return backend


def advised(defect, time, seed):
    """The run, and the name of the train that it advises, which is None without good advice."""
    data = run(SpectatorZZCharacterization([0]), device(defect, seed), None, idle_time=time)
    names = [own.extra["sequence"] for own in rows(data, "idle_pulses") if not own.doubt]
    return data, next(iter(names), None)

"""Which of the qubits' parameters the data can tell, and what is believed of them beforehand."""

from collections.abc import Mapping

import numpy as np

from qiskit_nonmarkov.inference.core.readout import Readout
from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.model.observations import Observations
from qiskit_nonmarkov.inference.model.parameters import Key
from qiskit_nonmarkov.physics.mechanisms.declarations import TYPICAL_T1

Prior = tuple[float, float]

_NONE = (0.0, np.inf)
# What the data cannot show is held at zero.
_ABSENT = (0.0, 0.0)
# A T1 that the user supplies was measured at another time, and T1 wanders.
_KNOWN_T1_SPREAD = 0.2
# Where an idle of |0⟩ and the relaxation rate are both measured, the data decide the heating.
_MEASURED_THERMAL = (0.0, 0.25)
_THERMAL = (0.0, 0.02)
# In radians. A π/2 pulse that turns 1% too far leaves 0.016.
_TILT = (0.0, 0.02)
_CROSSTALK = (0.0, 0.03)
# The pulses at both ends of an idle lengthen it by about one gate.
_UNKNOWN_GATE_TIME = (30e-9, 45e-9)
_LEAST_GATE_TIME_SPREAD = 10e-9


def qubit_priors(
    observations: Observations,
    readouts: list[Readout],
    known_t1: Mapping[int, float],
    gate_time: float | None,
) -> dict[Key, Prior]:
    """The centre and width, in SI units, of each of the qubits' parameters."""
    main = {"frequency": _NONE, "dephasing": _NONE, "phase": (0.0, 0.5), "shrinkage": (0.0, 0.02)}
    main["gate_time"] = _UNKNOWN_GATE_TIME
    if gate_time is None and readouts[0].origin == "none":
        # Another lab's sweep may start at any phase.
        main["phase"] = 0.0, 2.0
    if not observations.has_ramsey_sweep:
        main["frequency"] = _ABSENT
    if gate_time is not None:
        main["gate_time"] = gate_time, max(gate_time / 2, _LEAST_GATE_TIME_SPREAD)
    if not observations.coherence.is_free.all():
        main |= {"echo_phase": (0.0, 0.1), "pulse_loss": (0.0, 0.005)}
    parts = [main, *({} for _ in readouts[1:])]
    for position, (own, readout) in enumerate(zip(parts, readouts, strict=True)):
        own |= _relaxation(observations, position, readout, known_t1)
        if observations.is_read(position):
            own |= _readout(readout, observations.has_any_scale)
        if position and observations.is_read(position):
            own |= {"crosstalk_to_main": _CROSSTALK, "crosstalk_from_main": _CROSSTALK}
            main["crosstalk_shape"] = (0.5, 0.5)
    told = {(k, name): prior for k, own in enumerate(parts) for name, prior in own.items()}
    return {key: told.get(key, _ABSENT) for key in [*told, *Model.ideal(len(parts)).keys]}


def _relaxation(
    observations: Observations, position: int, readout: Readout, known_t1: Mapping[int, float]
) -> dict[str, Prior]:
    # A calibration cannot tell a reset error from readout error, so it may be any part of that.
    reset = 0.015 if readout.origin == "none" else max(min(*readout.errors, 0.3) / 2, 0.002)
    imperfections = {"reset": (0.0, reset), "tilt": _TILT}
    is_measured = observations.relaxation_is_measured(position)
    # Without an idle of |0⟩, heating would only serve to bend the relaxation.
    if observations.heating_is_measured(position):
        imperfections["thermal"] = _MEASURED_THERMAL if is_measured else _THERMAL
    if is_measured:
        return {"decay": (1 / TYPICAL_T1, 100 / observations.duration)} | imperfections
    if position == 0:
        return {}
    decay = 1 / TYPICAL_T1, 4 / TYPICAL_T1
    if t1 := known_t1.get(observations.qubits[position]):
        decay = 1 / t1, _KNOWN_T1_SPREAD / t1
    if observations.is_read(position):
        # Readings of 1 from a spectator that was left in |0⟩ tell its reset error.
        return {"decay": decay} | imperfections | {"reset": (0.0, 0.03)}
    return {"decay": decay, "tilt": _TILT}


def _readout(readout: Readout, has_any_scale: bool) -> dict[str, Prior]:
    # Even a supplied matrix gets some slack, for it was measured at another time.
    width = 0.005 if readout.origin == "user" else 3.0 if has_any_scale else 0.3
    centres = (0.02, 0.02) if readout.origin == "none" else np.clip(readout.errors, 1e-3, 0.999)
    return {"false_one": (centres[0], width), "false_zero": (centres[1], width)}

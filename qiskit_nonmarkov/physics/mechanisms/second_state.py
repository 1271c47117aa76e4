"""A second state of the qubit, with another relaxation rate or another beat."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from qiskit_nonmarkov.physics.mechanisms.base import Mechanism
from qiskit_nonmarkov.physics.mechanisms.declarations import (
    FREQUENCY_COST,
    OPTION_COST,
    Clues,
    Label,
    OtherState,
    Parameter,
    Result,
    Start,
    Values,
)

# Starting values for the difference of the two splittings, in radians over the longest delay. Each
# is tried with both signs.
_FIRST_SHIFTS = (5.0, 12.0)


class SecondState(Mechanism):
    """In a share w of the shots, the qubit relaxes faster or has another beat.

    Such a state lasts much longer than a shot: a defect that has drifted into resonance, say, or a
    jump of the offset charge, which changes the splitting of the two charge parities. The
    population or the coherence ξ is then the mean of two curves,

        ξ(t) = (1 − w)·ξ(t; γ↓, δ) + w·ξ(t; (1 + excess)·γ↓, δ + shift),

    where δ is the splitting of the strongest beat that does not switch within a shot. It is in
    rad/s, so the beat frequency changes by shift/4π. The model's γ↓ and δ are those of the usual
    state, so w is at most one half. The second state cannot be the slower one: a part of the shots
    that hardly relax looks just like a higher floor of the curve.
    """

    name = "second state"
    noun = "a second state"
    prefix = "state"
    cause = "relaxation"
    labels: ClassVar = {
        "second_state_share": Label("Time in a second state", is_share=True),
        "second_state_rate_ratio": Label("Relaxation rate in that state, relative"),
        "second_state_beat_change": Label("Change of the fluctuator shift in that state"),
    }
    cost = OPTION_COST
    limit = 2
    parameters: ClassVar = {
        "share": Parameter(0, 0, 0.5),
        # The prior keeps a loss finite that is over before the second delay.
        "excess": Parameter(0, lower=0, prior=(0.0, 50.0), cost=OPTION_COST / 2),
        # Two fluctuators also give two beats, of equal weight. That is the simpler account, so the
        # weights must be clearly unequal to pay for this one.
        "shift": Parameter(1, cost=2 * FREQUENCY_COST, is_frequency=True),
    }

    def other_state(self, values: Values) -> OtherState:
        rate_factor = 1 + values["excess"] if "excess" in values else None
        return OtherState(values["share"], rate_factor, values.get("shift"))

    def from_bent_relaxation(self) -> Iterator[Start]:
        yield Start({"share": 0.2, "excess": 8.0})

    def starts(self, clues: Clues) -> Iterator[Start]:
        """Yield a second beat if the model has a static beat and still fits poorly.

        The second beat starts near the first, or at a shift that a weak leftover line suggests.
        """
        if not (clues.static_beat and clues.unexplained_damping):
            return
        for size in (*_FIRST_SHIFTS, *(2 * abs(line.frequency) for line in clues.faint)):
            for shift in (-size, size):
                if clues.static_beat + shift > 0:
                    yield Start({"share": 0.3, "shift": shift})

    def results(self, values: Values) -> dict[str, Result]:
        """Return the results. ``relaxation_spread`` is the two rates' deviation over their mean."""
        share = values["share"]
        rows = {"second_state_share": Result(share)}
        if "excess" in values:
            excess = values["excess"]
            spread = np.sqrt(share * (1 - share)) * excess / (1 + share * excess)
            rows["second_state_rate_ratio"] = Result(1 + excess)
            rows["relaxation_spread"] = Result(spread, principal=True)
        if "shift" in values:
            rows["second_state_beat_change"] = Result(values["shift"] / (4 * np.pi), "Hz")
        return rows

    def add_to_twin(self, values: Values, qubit: dict[str, Any]) -> None:
        state = {"share": values["share"]}
        if "excess" in values and "t1" in qubit:
            state["t1"] = qubit["t1"] / (1 + values["excess"])
        if "shift" in values and "beat_frequency" in qubit:
            state["beat_frequency"] = abs(qubit["beat_frequency"] + values["shift"] / (4 * np.pi))
        qubit.setdefault("second_states", []).append(state)

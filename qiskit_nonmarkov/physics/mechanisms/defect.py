"""A defect: a coherent two-level system (TLS) that exchanges energy with the qubit.

It is the only mechanism that can make the population revive. `physics.exchange` computes the
evolution, and this file mostly finds starting values for the fit.
"""

from collections.abc import Iterator
from itertools import product
from typing import Any, ClassVar

import numpy as np

from qiskit_nonmarkov.physics.exchange import Partner
from qiskit_nonmarkov.physics.mechanisms.base import Mechanism
from qiskit_nonmarkov.physics.mechanisms.declarations import (
    FREQUENCY_COST,
    OPTION_COST,
    Clues,
    Label,
    Line,
    Parameter,
    Result,
    Source,
    Start,
    Values,
)

# Starting values come from this many readings of the spectators: those whose second line is the
# strongest.
_BRANCHES_TRIED = 3
# The ratio of swap frequencies at which a neighbouring optimum of the fit is looked for.
_NEXT_OPTIMUM = 1.3


class Defect(Mechanism):
    """A two-level system τ with H = detuning·τ₊τ₋ + coupling·(σ₊τ₋ + σ₋τ₊), relaxing at `rate`.

    `detuning` is the defect's angular frequency minus the qubit's. An excitation swaps between the
    two at Ω = √(detuning² + 4·coupling²), and the qubit's line splits into two dressed lines that
    are Ω apart.
    """

    name = "defect"
    noun = "a defect"
    source = "defect"
    about_source = Source(
        noun="a defect",
        description="a defect, which exchanges energy with it",
        action="Retune it away from the defect",
    )
    labels: ClassVar = {
        "defect_coupling": Label("Defect coupling"),
        "defect_detuning": Label("Defect detuning"),
        "defect_lifetime": Label("Defect lifetime", is_key=False),
    }
    cost = FREQUENCY_COST + OPTION_COST
    limit = 2
    parameters: ClassVar = {
        "coupling": Parameter(1, lower=0, is_frequency=True),
        "detuning": Parameter(1, is_frequency=True, is_odd=True, is_relative=True),
        "rate": Parameter(1, lower=0, ceiling=1e3),
    }

    def system(self, values: Values) -> Partner:
        return Partner(values["coupling"], values["detuning"], values["rate"])

    def partners(self, clues: Clues) -> Iterator[Start]:
        """Yield starting values for a defect from four kinds of evidence, in this order.

        - An oscillation of the T1 curve gives Ω, and its depth gives 4·coupling²/Ω². The sign of
          the detuning is open, so both are tried.
        - A weak line in the coherence may be the second dressed line.
        - A strongly damped defect shows no lines, so a few resonant defects are always tried.
        - ZZ tunes the qubit, so the reading of the spectators that is nearest to resonance shows
          the defect best. The lines of the other readings then give the ZZ shifts.
        """
        branches = clues.branches
        if swing := clues.oscillation:
            mixing = min(2 * swing.weight, 1.0)
            for detuning in swing.frequency * np.sqrt(1 - mixing) * np.array([1, -1]):
                coupling = swing.frequency * np.sqrt(mixing) / 2
                values = {"coupling": coupling, "detuning": detuning, "rate": 2 * swing.damping}
                yield Start(values, clues.frequency - self.spectrum(values)[""].frequency)
        for line in clues.faint:
            for start in self.from_lines(Line(0.0, 1 - line.weight), line):
                yield start._replace(frequency=clues.frequency + (start.frequency or 0.0))
        # Where the defect relaxes about as fast as it swaps, no two lines are resolved.
        for coupling, rate in product((2.5, 5.0, 12.0), (4.0, 15.0)):
            yield Start({"coupling": coupling, "detuning": 0.0, "rate": rate})
        for lines in sorted(branches.values(), key=lambda pair: -pair[1].weight)[:_BRANCHES_TRIED]:
            for values, bare, _ in self.from_lines(*lines):
                defect = (bare or 0.0) + values["detuning"]
                yield Start(values | {"detuning": defect - clues.frequency})
                undressed = {
                    excited: _undressed(branch[0].frequency, defect, values["coupling"])
                    for excited, branch in branches.items()
                }
                if (ground := undressed.get(())) is not None:
                    shifts = {k[0]: f - ground for k, f in undressed.items() if len(k) == 1}
                    yield Start(values | {"detuning": defect - ground}, ground, shifts)

    def images(self, values: Values, mean_shift: float) -> Iterator[Start]:
        """Yield the defect on the other side of the qubit, and at neighbouring swap frequencies.

        The relaxation does not depend on the sign of the detuning, and the lines hardly do.
        """
        detuning = values["detuning"] - mean_shift
        push = self.spectrum(values | {"detuning": detuning})[""].frequency
        # The qubit's stronger line stays where it is; or both lines do, and exchange their weights.
        for shift in (2 * push, detuning):
            yield Start(values | {"detuning": mean_shift - detuning}, shift)
        # The few delays of a relaxation sweep fit several swap frequencies.
        for factor in (_NEXT_OPTIMUM, 1 / _NEXT_OPTIMUM):
            scaled = {
                "coupling": factor * values["coupling"],
                "detuning": mean_shift + factor * detuning,
            }
            yield Start(values | scaled, (1 - factor) * push)

    def companions(self, values: Values) -> Iterator[Start]:
        """Yield a weak second defect on either side of the qubit, 1.5·Ω away."""
        reach = 1.5 * np.hypot(values["detuning"], 2 * values["coupling"])
        for detuning in (-reach, reach):
            yield Start({"coupling": reach / 10, "detuning": detuning, "rate": reach / 6})

    def spectrum(self, values: Values) -> dict[str, Line]:
        """Return the two dressed lines, relative to the bare qubit and without damping.

        The stronger, qubit-like line has the empty label. Each weight is the dressed state's
        overlap with the excited qubit.
        """
        half = values["detuning"] / 2
        gap = np.copysign(np.hypot(half, values["coupling"]) + 1e-12, half)
        return {
            "": Line(half - gap, (1 + half / gap) / 2),
            "defect": Line(half + gap, (1 - half / gap) / 2),
        }

    def from_lines(self, first: Line, second: Line) -> Iterator[Start]:
        """Invert `spectrum`: yield defects and the bare qubit frequency that give these lines."""
        weight = second.weight / (first.weight + second.weight)
        gap = second.frequency - first.frequency
        coupling = abs(gap) * np.sqrt(weight * (1 - weight))
        for rate in (2.0, max(2 * (first.damping + second.damping) - 4, 7.0)):
            values = {"coupling": coupling, "detuning": gap * (1 - 2 * weight), "rate": rate}
            yield Start(values, first.frequency + weight * gap)

    def results(self, values: Values) -> dict[str, Result]:
        return {
            "defect_coupling": Result(values["coupling"] / (2 * np.pi), "Hz"),
            "defect_detuning": Result(values["detuning"] / (2 * np.pi), "Hz"),
            "defect_lifetime": Result(1 / (values["rate"] + 1e-3), "s"),
        }

    def add_to_twin(self, values: Values, qubit: dict[str, Any]) -> None:
        rows = self.results(values).items()
        arguments = {name.removeprefix("defect_"): row.value for name, row in rows}
        qubit.setdefault("defects", []).append(arguments)


def _undressed(line: float, defect: float, coupling: float) -> float:
    """Return the bare frequency of a qubit whose stronger line a defect has pushed to `line`.

    This inverts line = bare + coupling²/(line − defect), where `defect` is the defect's frequency.
    The push is capped at `coupling`, which is its size on resonance.
    """
    gap = line - defect
    return line - coupling**2 * gap / max(gap**2, coupling**2, 1e-9)

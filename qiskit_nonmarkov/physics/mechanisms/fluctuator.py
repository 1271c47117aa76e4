"""Hidden two-state fluctuators: parity beats, telegraph noise and stray-excited neighbours."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from qiskit_nonmarkov.physics.mechanisms.base import Mechanism, first_of, lorentzian
from qiskit_nonmarkov.physics.mechanisms.declarations import (
    FREQUENCY_COST,
    OPTION_COST,
    TYPICAL_T1,
    Clues,
    Label,
    Line,
    Parameter,
    Result,
    Source,
    Start,
    Values,
)
from qiskit_nonmarkov.physics.two_state import TwoState, Value

# A state with less population than this is a `StrayNeighbour`, and the strong line counts as the
# qubit's frequency. With more, it is a `Fluctuator`, and the centre of the two lines counts.
STRAY_LIMIT = 0.15

_MAX_IMBALANCE = 1 - 2 * STRAY_LIMIT


class _HiddenTwoState(Mechanism):
    """The common part of mechanisms that are a `TwoState` which no circuit prepares or reads.

    The coherence can revive if the splitting exceeds the switching rate. Otherwise the two lines
    merge into one (motional narrowing).

    Attributes:
        line_labels: The labels in a figure of the lines of state 0 and of state 1.
    """

    source = "local_beat"
    about_source = Source(
        noun="a fluctuator",
        description="a fluctuator, which switches its frequency between two values",
        mimics_zz=True,
    )
    labels: ClassVar = {
        "beat_frequency": Label(
            "Fluctuator shift (±)", even_if_bad=True, finding="a fluctuator with a shift of ±{}"
        ),
        "fluctuator_splitting": Label("Fluctuator splitting", restates=("beat_frequency", 2.0)),
        "fluctuator_rate": Label("Switching rate", only_if_nonzero=True),
        "fluctuator_population": Label("Fluctuator population", is_key=False, is_share=True),
        "beat_jump": Label("Jump of the fluctuator shift", is_key=False),
        "beat_imbalance": Label("Fluctuator imbalance", is_key=False, is_share=True),
    }
    limit = 6
    line_labels: ClassVar[tuple[str, str]]

    def system(self, values: Values) -> TwoState:
        raise NotImplementedError

    def lines(self, values: Values) -> tuple[Line, Line]:
        system = self.system(values)
        lower = float(system.offset)
        weight = float(system.population)
        return Line(lower, 1 - weight), Line(lower + float(system.splitting), weight)

    def spectrum(self, values: Values) -> dict[str, Line]:
        if abs(values["splitting"]) < self.forgetting_rate(values):
            return {}
        return dict(zip(self.line_labels, self.lines(values), strict=True))

    def forgetting_rate(self, values: Values) -> Value:
        return values.get("rate", 0.0)

    def density(self, values: Values, omega: np.ndarray) -> np.ndarray:
        system = self.system(values)
        return lorentzian(
            system.population * (1 - system.population) * system.splitting**2, system.rate, omega
        )

    def variance(self, values: Values) -> float:
        system = self.system(values)
        return float(system.population * (1 - system.population) * system.splitting**2)

    def results(self, values: Values) -> dict[str, Result]:
        system = self.system(values)
        return {
            "fluctuator_splitting": Result(system.splitting / (2 * np.pi), "Hz"),
            "fluctuator_rate": Result(system.rate, "1/s"),
            "fluctuator_population": Result(system.population),
        }

    def add_to_twin(self, values: Values, qubit: dict[str, Any]) -> None:
        system = self.system(values)
        qubit["detuning"] += system.offset / (2 * np.pi)
        qubit.setdefault("fluctuators", []).append(
            {
                "splitting": system.splitting / (2 * np.pi),
                "rate": system.rate,
                "population": system.population,
                "equilibrium": system.equilibrium,
            }
        )


class Fluctuator(_HiddenTwoState):
    """A hidden two-state system that puts the qubit's frequency at ±splitting/2 from its centre.

    If it is static within a shot, as charge parity is, the Ramsey fringe beats. If it switches, it
    is random telegraph noise. Three parameters are optional:

    - `imbalance` is the initial probability of the upper state minus that of the lower.
    - `rate` is the sum of the two switching rates.
    - `bias` sets the equilibrium. At 0 the system starts in equilibrium. At +1 or −1 it ends in the
      upper or the lower state, as an unlisted neighbour does when it decays.
    """

    name = "fluctuator"
    noun = "a fluctuator"
    line_labels = ("fluctuator ↓", "fluctuator ↑")
    cost = FREQUENCY_COST
    parameters: ClassVar = {
        "splitting": Parameter(1, lower=0, is_frequency=True),
        "imbalance": Parameter(
            0, -_MAX_IMBALANCE, _MAX_IMBALANCE, cost=OPTION_COST, scale=0.3, is_odd=True
        ),
        "rate": Parameter(1, lower=0, ceiling=300, cost=OPTION_COST, scale=2),
        "bias": Parameter(0, -1, 1, cost=OPTION_COST, scale=0.3, needs="rate", is_odd=True),
    }

    def system(self, values: Values) -> TwoState:
        splitting = values["splitting"]
        bias = values.get("bias", 0.0)
        start = (1 + values.get("imbalance", 0.0)) / 2
        equilibrium = start + bias * (0.5 + np.sign(bias) * (0.5 - start))
        return TwoState(splitting, self.forgetting_rate(values), start, equilibrium, -splitting / 2)

    def beating(self, values: Values) -> str | None:
        # If the switching rate exceeds the splitting, the two lines merge and there is no beat.
        is_resolved = first_of(values["splitting"] > self.forgetting_rate(values))
        return "splitting" if is_resolved else None

    def starts(self, clues: Clues) -> Iterator[Start]:
        """Yield a fluctuator for a pair of equal lines, a weak line, or unexplained dephasing."""
        if clues.pair:
            yield Start({"splitting": abs(clues.pair[1] - clues.pair[0])}, sum(clues.pair) / 2)
        for line in clues.faint:
            for start in self.from_lines(Line(0.0, 1 - line.weight), line):
                yield start._replace(frequency=clues.frequency + line.frequency / 2)
        if damping := clues.unexplained_damping:
            # An unlisted neighbour that decays, with its two lines too broad to be seen as two.
            for bias in (-1.0, 1.0):
                yield Start({"splitting": 3 + 1.5 * damping, "rate": damping, "bias": bias})

    def from_lines(self, first: Line, second: Line) -> Iterator[Start]:
        """Yield a fluctuator with these two lines, unless one is so weak as to be clearly stray."""
        lower, upper = sorted((first, second))
        if min(lower.weight, upper.weight) > STRAY_LIMIT / 2:
            values = {"splitting": upper.frequency - lower.frequency}
            if abs(imbalance := upper.weight - lower.weight) > 0.1:
                values["imbalance"] = imbalance
            yield Start(values, (lower.frequency + upper.frequency) / 2)

    def from_variance(self, variance: float, rate: float = 0.0) -> Iterator[Start]:
        """Yield a static and a switching fluctuator. Their variance is splitting²/4."""
        yield Start({"splitting": 1.8 * variance**0.5})
        yield Start(
            {"splitting": (2 if rate else 2.4) * variance**0.5, "rate": rate or 1.5 * variance**0.5}
        )

    def from_damping(self, damping: float) -> Iterator[Start]:
        """Yield a motionally narrowed fluctuator, which dephases at splitting²/(4·rate)."""
        yield Start({"splitting": 2 * (10 * damping) ** 0.5, "rate": 10.0})

    def results(self, values: Values) -> dict[str, Result]:
        rows = {}
        if self.beating(values):
            rows["beat_frequency"] = Result(values["splitting"] / (4 * np.pi), "Hz", principal=True)
            if first_of(values.get("imbalance", 0.0)):
                rows["beat_imbalance"] = Result(values["imbalance"], principal=True)
        return rows | super().results(values)

    def add_to_twin(self, values: Values, qubit: dict[str, Any]) -> None:
        if self.forgetting_rate(values) or "beat_frequency" in qubit:
            super().add_to_twin(values, qubit)
        else:
            # The simulator averages over a beat, which is cheaper than one more site.
            qubit["beat_frequency"] = values["splitting"] / (4 * np.pi)
            qubit["beat_imbalance"] = values.get("imbalance", 0.0)


class StrayNeighbour(_HiddenTwoState):
    """A neighbour that should be in |0⟩, but is excited in less than 15% of the shots.

    It gives the qubit a weak second line. `splitting` is the signed ZZ shift 2J, `population` is
    the initial excited population, and `rate` is the neighbour's 1/T1. `thermal` is the fraction of
    that population which is in equilibrium; the rest is a reset error, and decays.
    """

    name = "stray-excited neighbour"
    noun = "a stray-excited neighbour"
    prefix = "stray"
    cause = "stray_zz"
    line_labels = ("", "stray neighbour")
    cost = FREQUENCY_COST + 6
    parameters: ClassVar = {
        "splitting": Parameter(1, is_frequency=True, is_odd=True),
        "population": Parameter(0, 0, STRAY_LIMIT),
        "rate": Parameter(1, lower=0, prior=(1 / TYPICAL_T1, 2 / TYPICAL_T1)),
        "thermal": Parameter(0, 0, 1, prior=(0.5, 0.5)),
    }

    def system(self, values: Values) -> TwoState:
        start = values["population"]
        return TwoState(values["splitting"], values["rate"], start, start * values["thermal"])

    def starts(self, clues: Clues) -> Iterator[Start]:
        """Yield a neighbour for each weak line. The qubit keeps its frequency."""
        for line in clues.faint:
            for start in self.from_lines(Line(0.0, 1 - line.weight), line):
                yield start._replace(frequency=None)

    def from_lines(self, first: Line, second: Line) -> Iterator[Start]:
        weak, strong = sorted((first, second), key=lambda line: line.weight)
        if weak.weight < 1.5 * STRAY_LIMIT:
            values = {"splitting": weak.frequency - strong.frequency, "population": weak.weight}
            yield Start(values, strong.frequency)

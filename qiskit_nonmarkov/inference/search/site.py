"""Where the search stands: one fit, and what the data show beyond it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qiskit_nonmarkov.inference.model.expectation import Expectation
from qiskit_nonmarkov.inference.model.likelihood import RELAXATION_PARAMETERS, Likelihood
from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.model.observations import Observations
from qiskit_nonmarkov.inference.model.problem import Solution
from qiskit_nonmarkov.inference.model.spectators import Spectators
from qiskit_nonmarkov.inference.numerics.lines import LineScan
from qiskit_nonmarkov.inference.search.scans import Scanner
from qiskit_nonmarkov.physics.mechanisms.declarations import Line

# Lines that are nearer than this, in radians over the sweep, are not resolved.
RESOLVED = np.pi
# In a scan nothing else adapts, so a peak this far behind in χ² may still win once fitted.
SCAN_WINDOW = 40.0
# From this p-value down, a fit is poor.
POOR_P_VALUE = 0.02
# Further terms are proposed generously, from this scatter on; the criterion then decides.
_POOR_DISPERSION = 1.3
# A start needs some damping to be felt at all.
_LEAST_DAMPING = 0.5


@dataclass(frozen=True, eq=False)
class Site:
    """What a move takes. It is also the `Clues` of the mechanisms, and scans only when asked.

    Attributes:
        dispersion: The factor by which the closest model's scatter exceeds shot noise.
    """

    scanner: Scanner
    solution: Solution
    dispersion: float = 1.0

    @property
    def model(self) -> Model:
        """The fitted model."""
        return self.solution.model

    @property
    def likelihood(self) -> Likelihood:
        """What it was fitted to."""
        return self.scanner.likelihood

    @property
    def observations(self) -> Observations:
        """Those of the likelihood."""
        return self.likelihood.observations

    @property
    def spectators(self) -> Spectators:
        """Those of the likelihood."""
        return self.likelihood.spectators

    @cached_property
    def scan(self) -> LineScan:
        """The scan for the qubit's own line."""
        return self.scanner.carrier(self.model)

    @cached_property
    def is_poor(self) -> bool:
        """Whether the main qubit's readings call for moves that are dear and seldom win."""
        cells = self.observations.population
        is_main = cells.position == 0
        expected = Expectation(self.model, self.observations).population[is_main]
        relaxation = cells.select(is_main).goodness(expected, RELAXATION_PARAMETERS)
        return min(self.solution.goodness.p_value, relaxation.p_value) < POOR_P_VALUE

    @property
    def frequency(self) -> float:
        """See `Clues`."""
        return self.model.main["frequency"]

    @property
    def unexplained_damping(self) -> float:
        """See `Clues`."""
        if self.solution.goodness.dispersion <= _POOR_DISPERSION:
            return 0.0
        return max(self.model.main["dephasing"], _LEAST_DAMPING)

    @cached_property
    def pair(self) -> tuple[float, float] | None:
        """See `Clues`."""
        return better_pair(self.scan)

    @cached_property
    def faint(self) -> list[Line]:
        """See `Clues`."""
        return self.scanner.faint_lines(self.model, self.dispersion)

    @property
    def oscillation(self) -> Line | None:
        """See `Clues`."""
        decay = self.scanner.decays[0]
        return decay.oscillation if decay.oscillation_p_value < POOR_P_VALUE else None

    @property
    def branches(self) -> dict[tuple[int, ...], list[Line]]:
        """See `Clues`."""
        return self.scanner.branches if self.scanner.relaxation_oscillates else {}


def better_pair(scan: LineScan) -> tuple[float, float] | None:
    """Two resolved lines of equal weight that fit better than any one, if there are such."""
    gain, first, second, _ = scan.pair()
    single_gain, _ = scan.lines(1)[0]
    if gain > single_gain and abs(second - first) > RESOLVED:
        return first, second
    return None

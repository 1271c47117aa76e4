"""The likelihood of one qubit's counts, with Gaussian priors on the parameters.

The priors keep finite what the data cannot measure, and so depend on what was measured.
Frequencies, couplings and the dephasing rate have none. The priors of the qubits are set here, and
those of a noise mechanism in its own file under `physics/mechanisms`.
"""

from collections.abc import Mapping, Sequence
from copy import copy
from functools import cached_property, partial
from typing import Self

import numpy as np

from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.inference.core.findings import Context
from qiskit_nonmarkov.inference.core.readout import Readout
from qiskit_nonmarkov.inference.model import names
from qiskit_nonmarkov.inference.model.expectation import Expectation
from qiskit_nonmarkov.inference.model.model import QUBIT_PARAMETERS, Key, Model
from qiskit_nonmarkov.inference.model.observations import UNREAD, Observations, PopulationCells
from qiskit_nonmarkov.inference.numerics.binomial import Evaluation, Goodness
from qiskit_nonmarkov.physics.mechanisms.base import Mechanism, Term
from qiskit_nonmarkov.physics.mechanisms.declarations import TYPICAL_T1, Parameter

# The centre and the width of a Gaussian. An infinite width is no prior, and zero fixes the value.
Prior = tuple[float, float]

_NONE = (0.0, np.inf)
# What the data cannot show is held at zero.
_ABSENT = (0.0, 0.0)
# A T1 that the user supplies was measured at another time, and T1 wanders.
_KNOWN_T1_SPREAD = 0.2
# The thermal population. Its prior is wide where an idle of |0⟩ and the relaxation rate are both
# measured, so that the data decide, and narrow with that idle alone.
_MEASURED_THERMAL = (0.0, 0.25)
_THERMAL = (0.0, 0.02)
# The over-rotation of a π/2 pulse, in radians. One that turns 1% too far has 0.016.
_TILT = (0.0, 0.02)
_CROSSTALK = (0.0, 0.03)
_USUAL_READOUT_ERROR = 0.02
# Relaxation rates in units of the sweep, 3% apart.
_PLAIN_RATES = np.geomspace(0.02, 100, 300)
# A plain fit of a real T1 curve is 10 to 40% too short, which moves its floor by about this share
# of its height.
_FLOOR_SHARE = 0.15
# A relaxation curve has a height, a floor and a rate.
RELAXATION_PARAMETERS = 3
# In seconds. The pulses at both ends of an idle lengthen it by about one gate.
_UNKNOWN_GATE_TIME = (30e-9, 45e-9)
_LEAST_GATE_TIME_SPREAD = 10e-9


def qubit_priors(
    observations: Observations,
    readouts: list[Readout],
    known_t1: Mapping[int, float],
    gate_time: float | None,
) -> dict[Key, Prior]:
    """Return the prior, in SI units, of every parameter of the qubits.

    A parameter that these data cannot show is held at zero, by a width of zero.

    Args:
        observations: The cells, which decide what is measured.
        readouts: Each qubit's readout, by position.
        known_t1: The T1 of spectators in seconds, by physical qubit.
        gate_time: The duration of a one-qubit gate in seconds, if it is known.
    """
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
    for position, (of_qubit, readout) in enumerate(zip(parts, readouts, strict=True)):
        of_qubit |= _relaxation(observations, position, readout, known_t1)
        if observations.is_read(position):
            of_qubit |= _readout(readout, observations)
        if position and observations.is_read(position):
            of_qubit |= {"crosstalk_to_main": _CROSSTALK, "crosstalk_from_main": _CROSSTALK}
            main["crosstalk_shape"] = (0.5, 0.5)
    told = {
        (k, name): prior for k, of_qubit in enumerate(parts) for name, prior in of_qubit.items()
    }
    return {key: told.get(key, _ABSENT) for key in [*told, *Model.ideal(len(parts)).keys]}


def _relaxation(
    observations: Observations, position: int, readout: Readout, known_t1: Mapping[int, float]
) -> dict[str, Prior]:
    """Return the priors of one qubit's relaxation rate, heating, reset error and over-rotation.

    A rate that is measured gets a prior too wide to matter. A spectator's rate that is not gets the
    user's T1, or a typical one. If the main qubit's rate is not measured, its coherence cannot tell
    relaxation from dephasing. All of these are then held at zero.
    """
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


def _readout(readout: Readout, observations: Observations) -> dict[str, Prior]:
    """Return the priors of one qubit's two readout errors.

    The calibration circuits are among the cells, so the prior is wide unless the user has supplied
    a matrix. For a signal in an unknown unit, it is wider still.
    """
    # Even a supplied matrix gets some slack, for it was measured at another time.
    width = 0.005 if readout.origin == "user" else 3.0 if observations.has_any_scale else 0.3
    usual = _USUAL_READOUT_ERROR * (readout.origin == "none")
    false_one, false_zero = np.clip(np.add(readout.errors, usual), 1e-3, 0.999)
    priors = {"false_one": (false_one, width), "false_zero": (false_zero, width)}
    is_only_a_decay = observations.relaxation_is_measured(0) and not len(observations.coherence)
    if readout.origin == "none" and is_only_a_decay and len(observations.qubits) == 1:
        plain = _floor_of_one_exponential(observations.population)
        priors["false_one"] = min(priors["false_one"], plain, key=lambda prior: prior[1])
    return priors


def _floor_of_one_exponential(cells: PopulationCells) -> Prior:
    """Return the prior of P(1|0) for a lone T1 sweep without a calibration.

    P(1|0) is the floor to which the curve falls, and nothing but the curve tells it. A model with
    two rates could trade a lower floor for a slower tail without end, so the floor is held near
    that of one exponential. The width has two parts. Three times the error of that plain fit lets a
    plain decay keep its own error. A share of the curve's height allows for a fast initial loss,
    which misleads the plain fit.
    """
    weights = 1 / cells.variance
    curves = cells.excited * np.exp(-np.outer(_PLAIN_RATES, cells.time))
    means = np.average(curves, axis=1, weights=weights)
    level = np.average(cells.mean, weights=weights)
    norms = (curves - means[:, None]) ** 2 @ weights + 1e-12
    heights = (curves - means[:, None]) @ (weights * cells.mean) / norms
    floors = level - heights * means
    squares = (cells.mean - level) ** 2 @ weights - heights**2 * norms
    scatter = max(squares.min() / max(len(cells) - RELAXATION_PARAMETERS, 1), 1e-12)
    chances = np.exp((squares.min() - squares) / (2 * scatter))
    best = squares.argmin()
    variance = np.average((floors - floors[best]) ** 2, weights=chances)
    width = np.sqrt(9 * variance + (_FLOOR_SHARE * heights[best]) ** 2)
    return float(np.clip((1 - floors[best]) / 2, 0, 1)), float(max(width / 2, 1e-3))


# A spectator's reading tells its two lines apart only if its readout has this much contrast.
_LABELLING_CONTRAST = 0.3
# A state with less population than this shows no line of its own.
_LEAST_POPULATION = 0.01


def in_superposition(excited: np.ndarray) -> np.ndarray:
    """Return whether each population is far enough from 0 and 1 for both ZZ lines to show."""
    return np.abs(excited - 0.5) < 0.5 - _LEAST_POPULATION


class Spectators:
    """What the data can tell about each spectator's coupling.

    A spectator in a superposition splits the main qubit's line in two. If it is also read in Z, its
    reading labels the two lines, which gives J with its sign and its owner. Such a spectator is
    *labelled*. If it is not read well enough for that, it is *hidden*: its two lines could also be
    those of another spectator, or of a fluctuator.

    Attributes:
        positions: The positions of all spectators, which count from 1.
    """

    def __init__(
        self, observations: Observations, base: Model, priors: Mapping[Key, Prior]
    ) -> None:
        self._observations = observations
        self._base = base
        self._priors = priors
        self.positions = range(1, len(observations.qubits))

    @cached_property
    def labelled(self) -> list[int]:
        """The spectators that were put into a superposition and read with enough contrast."""
        if not self._observations.has_coherence:
            return []
        cells = self._observations.coherence
        splits = ((cells.outcome != UNREAD) & in_superposition(cells.excited)).any(axis=1)
        readable = (k for k in self.positions if self._base.readout(k)[1] > _LABELLING_CONTRAST)
        return [k for k in readable if splits[k - 1]]

    @cached_property
    def unlabelled(self) -> list[int]:
        """All other spectators: the hidden ones, and those that were never in a superposition."""
        return [k for k in self.positions if k not in self.labelled]

    @cached_property
    def hidden(self) -> list[int]:
        """The spectators that were in a superposition, but whose reading does not label it."""
        return [k for k in self.unlabelled if self.was_superposed(k)]

    def is_read(self, position: int) -> bool:
        """Return whether the spectator was read in Z."""
        return self._observations.is_read(position)

    def was_excited(self, position: int) -> bool:
        """Return whether the spectator was ever meant to leave |0⟩."""
        return bool(self._prepared[position - 1].any())

    def was_superposed(self, position: int) -> bool:
        """Return whether the spectator was ever put into a superposition."""
        return bool(in_superposition(self._prepared[position - 1]).any())

    def was_varied(self, position: int) -> bool:
        """Return whether the spectator was given different states, by preparation or by pulses."""
        return bool(np.ptp(self._prepared[position - 1]))

    def was_echoed(self, position: int) -> bool:
        """Return whether the spectator was ever pulsed in an idle that pulses the main qubit too.

        An echo on both keeps their ZZ but removes a static beat, and so tells the two apart.
        """
        groups = self._observations.coherent_idles
        return any(idles.pulses[0] and idles.pulses[position] for idles in groups)

    def interchangeable(self, first: int, second: int) -> bool:
        """Return whether nothing in the data or the priors tells two spectators apart."""
        readings = self._observations.coherence.outcome[[first - 1, second - 1]]
        return bool(
            np.all(readings == UNREAD)
            and np.array_equal(self._prepared[first - 1], self._prepared[second - 1])
            and self._priors[first, "decay"] == self._priors[second, "decay"]
        )

    @cached_property
    def _prepared(self) -> np.ndarray:
        """The excited populations that were prepared, of shape (spectators, combinations)."""
        observations = self._observations
        given = [observations.preparations, observations.coherence.excited.T]
        for idles in observations.idles:
            if idles.pulses[0] and self.positions:
                # A pulse on a spectator swaps its states for a part of the idle.
                is_pulsed = [bool(sequence) for sequence in idles.pulses[1:]]
                given.append(np.abs(is_pulsed - idles.excited[1:].T))
        return np.unique(np.vstack(given), axis=0).T


class Likelihood:
    """The counts and the priors, against which every model of one qubit is fitted.

    Attributes:
        observations: The cells.
        readouts: Each qubit's calibrated or supplied readout, by position.
        weights: How much each of `observations.cells` counts. A weight of 1 is shot noise alone.
        known_t1: The T1 of spectators in seconds, by physical qubit, as the user gave it.
        constraints: The user's starts, bounds and fixed values for this fit, under its names.
        wander: The wander of the main qubit's frequency, if the order of the shots shows any.
        base: The model with no couplings and no terms, at the centres of the priors.
        spectators: What the data can tell about each spectator.
    """

    def __init__(
        self,
        observations: Observations,
        readouts: list[Readout],
        context: Context,
        gate_time: float | None,
    ) -> None:
        self.observations = observations
        self.readouts = readouts
        self.weights = np.ones(len(observations.cells))
        self.known_t1 = known_t1 = context.known_t1
        self.constraints = context.constraints.renamed(
            partial(names.for_fit, qubits=observations.qubits)
        )
        self.wander = context.wander.get(observations.qubits[0])
        self._priors = {
            key: self._scaled(prior, QUBIT_PARAMETERS[key[1]])
            for key, prior in qubit_priors(observations, readouts, known_t1, gate_time).items()
        }
        centres = {key: centre for key, (centre, _) in self._priors.items()}
        self.base = Model(tuple({} for _ in readouts)).updated(centres)
        self.spectators = Spectators(observations, self.base, self._priors)

    @classmethod
    def of(cls, dataset: Dataset, context: Context, duration: float | None = None) -> Self:
        """Return the likelihood of a dataset whose first qubit is the main one.

        `duration` is the unit of time in seconds. `Observations.of` gives its default.
        """
        readouts = [Readout.of(dataset, k, context.readouts) for k in range(len(dataset.qubits))]
        return cls(Observations.of(dataset, duration), readouts, context, dataset.gate_time)

    def weighted(self, weights: np.ndarray) -> Self:
        """Return a copy with other `weights`, of shape (cells,)."""
        other = copy(self)
        other.weights = weights
        return other

    def term(self, mechanism: Mechanism, values: Mapping[str, float]) -> Term:
        """Return a term with `values`. Other required parameters start at their priors' centres."""
        centres = {
            name: self._declared_prior(parameter)[0]
            for name, parameter in mechanism.parameters.items()
            if not parameter.cost
        }
        return Term(mechanism, centres | dict(values))

    def free(self, model: Model) -> list[Key]:
        """Return the parameters that vary in a fit, together with any that the user has fixed.

        Left out are those whose prior has no width, and those of a spectator that is neither read
        nor coupled, which affects no cell.
        """
        without_effect = {
            k
            for k in self.spectators.positions
            if not self.spectators.is_read(k) and k not in model.coupled
        }
        return [
            key
            for key in model.keys
            if (self.prior(model, key)[1] and key[0] not in without_effect)
            or self.is_fixed(model, key)
        ]

    def name(self, model: Model, key: Key) -> str:
        """Return the name by which lmfit and the user know a parameter."""
        return names.name_of(model, key, self.observations.qubits)

    def is_fixed(self, model: Model, key: Key) -> bool:
        """Return whether the user has fixed a parameter."""
        return bool(self.constraints.fixed) and self.name(model, key) in self.constraints.fixed

    def has_all_fixed(self, model: Model) -> bool:
        """Return whether a model contains every parameter that the user has fixed."""
        return sum(self.is_fixed(model, key) for key in model.keys) == len(self.constraints.fixed)

    def prior(self, model: Model, key: Key) -> Prior:
        """Return the centre and the width of a parameter's prior, in units of the sweep."""
        return self._priors.get(key) or self._declared_prior(model.parameter(key))

    def bounds(self, model: Model, keys: Sequence[Key]) -> tuple[np.ndarray, np.ndarray]:
        """Return the declared lower and upper bounds of `keys`, without the user's bounds."""
        declared = [model.parameter(key) for key in keys]
        lower = [parameter.lower for parameter in declared]
        upper = [min(parameter.upper, parameter.ceiling) for parameter in declared]
        return np.array(lower), np.array(upper)

    def residuals(self, expected: Expectation) -> Evaluation:
        """Return the weighted deviance residuals of the counts, without the priors.

        Returns:
            The residuals of shape (cells,), and their derivatives of shape (keys, cells).
        """
        coherence, by_coherence = self.observations.coherence.residuals(expected.coherence)
        population, by_population = self.observations.population.residuals(expected.population)
        slopes = [
            expected.coherence_slopes * by_coherence,
            expected.population_slopes * by_population,
        ]
        roots = np.sqrt(self.weights)
        return np.concatenate([coherence, population]) * roots, np.hstack(slopes) * roots

    def deviance(self, model: Model) -> float:
        """Return a model's deviance as it stands, without the priors; infinite in place of NaN."""
        with np.errstate(all="ignore"):
            residuals, _ = self.residuals(Expectation(model, self.observations))
        return float(np.nan_to_num(residuals @ residuals, nan=np.inf))

    def goodness(self, model: Model, coherence: np.ndarray, population: np.ndarray) -> Goodness:
        """Test a model on the coherence cells, or on the populations if no coherence was swept.

        `coherence` and `population` are the model's expectation values for the two kinds of cell.
        """
        if self.observations.has_coherence:
            return self.observations.coherence.goodness(coherence, model.num_parameters)
        return self.observations.population.goodness(population, RELAXATION_PARAMETERS)

    def _declared_prior(self, parameter: Parameter) -> Prior:
        """Return the prior that a mechanism declares, or the measured wander where that applies."""
        measured = self.wander.variance if self.wander and parameter.is_wander else None
        return self._scaled(measured or parameter.prior, parameter)

    def _scaled(self, prior: Prior, parameter: Parameter) -> Prior:
        """Convert a prior from SI units to units of the sweep."""
        unit = self.observations.duration**parameter.power
        return prior[0] * unit, prior[1] * unit

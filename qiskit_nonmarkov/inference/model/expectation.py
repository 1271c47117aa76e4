"""A model's expectation value for every cell, with its derivatives by the parameters.

The main qubit's coherence ξ₂ is a product: one core factor for the qubit and its noise mechanisms,
and one factor for each spectator, as in equation 53 of the paper. Beside a defect, up to five
spectators are solved jointly with it, and are part of the core.

Each factor depends on only a few parameters, and on the idle alone. So it is differentiated
numerically over the distinct idles, and a mechanism needs to supply no derivatives. The product
rule and the readout errors are then applied to the cells.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from qiskit_nonmarkov.inference.model.model import OF_A_SPECTATOR, Key, Model
from qiskit_nonmarkov.inference.model.observations import UNREAD, Idles, Observations
from qiskit_nonmarkov.physics.environment import Environment, joint_systems
from qiskit_nonmarkov.physics.exchange import configuration_weights
from qiskit_nonmarkov.physics.sequences import Pulses, PulseSequence, segments
from qiskit_nonmarkov.physics.two_state import Value

# The parameters that a population, a spectator's factor and the core factor depend on.
_RELAXATION = ("decay", "thermal", "reset", "tilt")
_SPECTATOR = (*_RELAXATION, "splitting", "false_one", "false_zero")
_CARRIER = ("frequency", "dephasing", "decay", "phase", "echo_phase", "shrinkage", "pulse_loss")
# Indexed by a spectator's outcome: 0, 1 or UNREAD.
_SIGN_OF_READING = np.array([-1.0, 1.0, 0.0])


# The batch of models and the step sizes from `Model.stepped`, and the keys that were stepped.
_Batch = tuple[Model, np.ndarray, list[Key]]


class Factor(NamedTuple):
    """A quantity for each cell or idle, with its derivatives.

    Attributes:
        value: Of shape (cells or idles,).
        slopes: The derivatives, of shape (keys, cells or idles).
        keys: The parameters that the derivatives are by.
    """

    value: np.ndarray
    slopes: np.ndarray
    keys: list[Key]

    def gathered(self, index: np.ndarray) -> "Factor":
        """Return the entries at `index`, such as the idle of each cell."""
        return Factor(self.value[index], self.slopes.take(index, axis=1), self.keys)


class Expectation:
    """The expectation values that a model predicts for the cells, including readout errors.

    Args:
        model: One model, in units of the sweep.
        observations: The cells to predict.
        keys: The parameters by which derivatives are wanted.

    Attributes:
        coherence: The expected ⟨X⟩ or ⟨Y⟩ of each coherence cell.
        coherence_slopes: Its derivatives, of shape (keys, coherence cells).
        population: The expected ⟨Z⟩ of each population cell.
        population_slopes: Its derivatives, of shape (keys, population cells).
        ideal: The complex signal projection·ξ₂ of each coherence cell, before the main qubit's
            readout. Its real part is what the cell measures.
    """

    def __init__(
        self,
        model: Model,
        observations: Observations,
        keys: Sequence[Key] = (),
    ) -> None:
        self._model = model
        self._observations = observations
        self._num_idles = observations.prepared.shape[1]
        self._column = {key: column for column, key in enumerate(keys)}
        self._exchanges = model.exchanges
        self._joint = model.coupled[: joint_systems(sum(t.exchanges for t in model.terms))]
        self._environments: dict[tuple[int, int], Environment] = {}
        self._core_batch = self._batch(self._core_keys())
        self._excited = [self._excited_population(k) for k in range(len(model.qubits))]
        self.coherence, self.coherence_slopes = self._coherence()
        self.population, self.population_slopes = self._population()

    def _core_keys(self) -> list[Key]:
        """Return the parameters that the core factor depends on."""
        core = [(0, name) for name in (*_CARRIER, "gate_time")]
        core += [key for key in self._column if key[0] >= len(self._model.qubits)]
        if self._exchanges:
            core += [(0, name) for name in _RELAXATION[1:]]
        return core + [(k, name) for k in self._joint for name in _SPECTATOR]

    def _batch(self, wanted: list[Key]) -> _Batch:
        """Return the batch for derivatives by the `wanted` parameters that are among the keys."""
        keys = [key for key in wanted if key in self._column]
        batch, steps = self._model.stepped(keys) if keys else (self._model, np.zeros(0))
        return batch, steps, keys

    def _columns(self, factor: Factor) -> list[int]:
        return [self._column[key] for key in factor.keys]

    def _factor(
        self, batch: _Batch, function: Callable[[Model, Idles], np.ndarray], groups: Sequence[Idles]
    ) -> Factor:
        """Evaluate a function on a batch, and differentiate it by forward differences.

        Args:
            batch: The model and its steps.
            function: Returns an array of shape (models, ..., idles of one group).
            groups: The groups of idles to evaluate. The factor is zero at all other idles.

        Returns:
            The factor with its middle axes flattened: entry k of idle j is at k × idles + j.
        """
        models, steps, keys = batch
        parts = [function(models, idles) for idles in groups]
        size = self._num_idles
        values = np.zeros((len(steps) + 1, *parts[0].shape[1:-1], size), parts[0].dtype)
        for idles, part in zip(groups, parts, strict=True):
            values[..., idles.places] = part
        values = values.reshape(len(steps) + 1, -1)
        return Factor(values[0], (values[1:] - values[0]) * (1 / steps)[:, None], keys)

    def _environment(self, models: Model, idles: Idles) -> Environment:
        """Return the qubit's environment, cached so that coherence and population share it.

        Setting up the joint evolution with a defect is the most expensive step.
        """
        key = id(models), id(idles)
        if key not in self._environments:
            # Without an exchange, each spectator is a factor of its own.
            prepared = idles.excited[1:] if self._exchanges else None
            self._environments[key] = models.environment(prepared)
        return self._environments[key]

    def _excited_population(self, position: int) -> Factor:
        """Return a qubit's excited population after each idle, as a calibrated readout sees it.

        A calibration counts the reset error r as readout error. So a true population p appears as
        (p − r)/(1 − 2r).
        """
        observations = self._observations
        cells = observations.population
        bending = [
            (k, t) for k, t in self._model.numbered_terms if not position and t.bends_relaxation
        ]
        has_terms = bool(bending) or (self._exchanges and not position)

        is_read = np.zeros(self._num_idles, dtype=bool)
        is_read[cells.idle[cells.position == position]] = True

        def apparent(models: Model, idles: Idles) -> np.ndarray:
            parameters = models.qubits[position]
            prepared = idles.excited[position]
            # Where the population is not read, it enters only through the small over-rotation of
            # the last pulse. A plain decay is then accurate enough.
            if has_terms and is_read[idles.places].any():
                start = models.population(0, prepared)
                pulses = _coupled_pulses(models, idles)
                environment = self._environment(models, idles)
                true = environment.excited(
                    idle_times(models, idles), pulses, start, parameters["thermal"]
                )
            else:
                true = models.spectator(position, prepared).excited(
                    idles.time, idles.pulses[position]
                )
            return np.atleast_2d((true - parameters["reset"]) / (1 - 2 * parameters["reset"]))

        if has_terms and self._exchanges:
            return self._factor(self._core_batch, apparent, observations.idles)
        keys = [(position, name) for name in _RELAXATION]
        groups = observations.idles_by_own_pulses[position]
        if bending:
            keys += [(0, "gate_time"), *((k, name) for k, term in bending for name in term.values)]
            groups = observations.idles
        elif position not in cells.position:
            return self._factor(self._batch([]), apparent, groups)
        return self._factor(self._batch(keys), apparent, groups)

    def _spectator(self, position: int) -> Factor:
        """Return a spectator's factor in each coherence cell, given its reading in that cell."""
        observations = self._observations
        cells = observations.coherence
        keys = [(0, "gate_time"), *((position, name) for name in _SPECTATOR)]
        function = partial(spectator_factors, position=position)
        by_idle = self._factor(self._batch(keys), function, observations.coherent_idles)
        return by_idle.gathered(cells.outcome[position - 1] * self._num_idles + cells.idle)

    def _factors(self) -> list[Factor]:
        """Return the factors of ξ₂ by cell: the core, then each spectator that evolves alone."""
        cells = self._observations.coherence
        size = self._num_idles
        groups = self._observations.coherent_idles
        readings = np.zeros((0, 1), dtype=int)
        pattern = np.zeros(len(cells), dtype=int)
        if self._joint:
            outcomes = cells.outcome[np.subtract(self._joint, 1)]
            _, first, pattern = np.unique(3 ** np.arange(len(outcomes)) @ outcomes, True, True)
            readings = outcomes[:, first]

        def core(models: Model, idles: Idles) -> np.ndarray:
            environment = self._environment(models, idles)
            mode = environment.core(
                idle_times(models, idles), _coupled_pulses(models, idles), idles.start
            )
            if self._joint:
                mode = _given_readings(models, idles, self._joint, readings, mode)
            return mode * np.reshape(pulse_factor(models, idles.pulses[0]), (-1, 1, 1))

        by_idle = self._factor(self._core_batch, core, groups)
        alone = map(self._spectator, self._model.coupled[len(self._joint) :])
        return [by_idle.gathered(pattern * size + cells.idle), *alone]

    def _coherence(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the coherence cells' expectations and their derivatives, and set `ideal`."""
        cells = self._observations.coherence
        main = self._model.main
        factors = self._factors()
        slopes = np.zeros((len(self._column) + 1, len(cells)))
        # The product rule: each factor's derivative times all factors before and after it.
        before = np.cumprod([cells.projection, *(factor.value for factor in factors)], axis=0)
        self.ideal = before[-1]
        after = 1.0
        for factor, earlier in zip(factors[::-1], before[-2::-1], strict=True):
            if factor.keys:
                slopes[self._columns(factor)] += (factor.slopes * (earlier * after)).real
            after = after * factor.value

        # A final pulse that turns too far lets some of Z into the reading.
        z = 1 - 2 * self._excited[0].value[cells.idle]
        mean = self.ideal.real - main["tilt"] * z
        slopes[self._place(0, "tilt")] -= z
        offset, contrast = self._model.readout()
        slopes *= contrast
        slopes[self._place(0, "false_one")] = -1 - mean
        slopes[self._place(0, "false_zero")] = 1 - mean
        return offset + contrast * mean + self._coherence_crosstalk(mean, slopes), slopes[:-1]

    def _coherence_crosstalk(self, mean: np.ndarray, slopes: np.ndarray) -> np.ndarray | float:
        """Return what readout crosstalk adds to the coherence cells, to first order.

        Args:
            mean: The expectation of each cell before the readout.
            slopes: The derivatives, in which the crosstalk parameters' rows are filled in place.
        """
        cells = self._observations.coherence
        shape = self._model.main["crosstalk_shape"]
        total = 0.0
        for k, parameters in enumerate(self._model.qubits):
            if not self._has_crosstalk(k):
                continue
            outcome = cells.outcome[k - 1]
            siblings = cells.siblings[k - 1]
            excited = self._excited[k].value[cells.idle].clip(0, 1)
            false_one = parameters["false_one"]
            false_zero = parameters["false_zero"]
            if_ground = np.array([1 - false_one, false_one, 1.0])[outcome]
            if_excited = np.array([false_zero, 1 - false_zero, 1.0])[outcome] * excited
            chance = if_ground * (1 - excited) + if_excited + 1e-9
            # The spectator shifts the main qubit's reading; and as the main qubit shifts the
            # spectator's, that reading tells a little about the main qubit's outcome.
            either = (np.bincount(siblings, chance * mean) / np.bincount(siblings, chance))[
                siblings
            ]
            leak = (
                _SIGN_OF_READING[outcome] * (1 - either) * (1 + mean) / np.maximum(2 * chance, 0.2)
            )
            for name, effect, own_state in (
                ("crosstalk_to_main", -2 * if_excited / chance, (1 - mean) / 2),
                ("crosstalk_from_main", -leak, excited),
            ):
                slopes[self._place(k, name)] = per_unit = effect * (1 - shape * own_state)
                slopes[self._place(0, "crosstalk_shape")] -= parameters[name] * effect * own_state
                total = total + parameters[name] * per_unit
        return total

    def _has_crosstalk(self, position: int) -> bool:
        """Return whether a spectator has a crosstalk parameter that varies or is not zero."""
        keys = [(position, name) for name in OF_A_SPECTATOR]
        return position > 0 and any(key in self._column or self._model[key] for key in keys)

    def _population(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the population cells' expected ⟨Z⟩, with crosstalk, and its derivatives."""
        cells = self._observations.population
        model = self._model
        ones = np.zeros(len(cells))
        slopes = np.zeros((len(self._column) + 1, len(cells)))
        edges = np.searchsorted(cells.position, range(len(model.qubits) + 1))
        for k, parameters in enumerate(model.qubits):
            if (chosen := slice(edges[k], edges[k + 1])).start == chosen.stop:
                continue
            excited = self._excited[k].gathered(cells.idle[chosen])
            contrast = model.readout(k)[1]
            ones[chosen] = parameters["false_one"] + contrast * excited.value
            slopes[self._columns(excited), chosen] = contrast * excited.slopes
            slopes[self._place(k, "false_one"), chosen] = 1 - excited.value
            slopes[self._place(k, "false_zero"), chosen] = -excited.value
            sources = [(j, (j, "crosstalk_to_main")) for j in range(1, len(model.qubits))]
            for source, key in [(0, (k, "crosstalk_from_main"))] if k else sources:
                neighbour = cells.others[source, chosen]
                per_unit = neighbour * (1 - model.main["crosstalk_shape"] * excited.value)
                slopes[self._place(*key), chosen] = per_unit
                slopes[self._place(0, "crosstalk_shape"), chosen] -= (
                    model[key] * neighbour * excited.value
                )
                ones[chosen] += model[key] * per_unit
        return 1 - 2 * ones, -2 * slopes[:-1]

    def _place(self, part: int, name: str) -> int:
        """Return a parameter's row among the slopes, or a spare last row if it does not vary."""
        return self._column.get((part, name), -1)


def idle_times(models: Model, idles: Idles) -> np.ndarray:
    """Return the true durations of the idles, which include the time that pulses take.

    One gate time is added for the pulses at both ends, and one for each layer of pulses between.
    """
    layers = sum(any(segment.flipped) for segment in segments(idles.pulses))
    return idles.time + models.main["gate_time"] * (1 + layers)


def pulse_factor(models: Model, sequence: PulseSequence) -> Value:
    """Return the factor by which imperfect pulses multiply the main qubit's coherence.

    It is a phase, a loss in the preparation, and a loss for each pulse of `sequence`.
    """
    main = models.main
    phase = main["echo_phase" if sequence else "phase"]
    return np.exp(1j * phase - main["shrinkage"] - main["pulse_loss"] * len(sequence))


def _coupled_pulses(models: Model, idles: Idles) -> Pulses:
    """Return the pulse sequences of the main qubit and of each coupled spectator."""
    return tuple(idles.pulses[k] for k in (0, *models.coupled))


def spectator_factors(models: Model, idles: Idles, position: int) -> np.ndarray:
    """Return a spectator's factor on the main qubit's coherence, given how the spectator reads.

    The spectator's final states give the amplitudes a₀ and a₁ of `TwoState.amplitudes`. A reading
    mixes the two by the readout errors, and the mixture is divided by the probability of that
    reading. An unread spectator gives a₀ + a₁. For an ideal one in |+⟩ without pulses, that is Φ_q
    of equation 54 of the paper times exp(iJt), because our frequency is the one with the spectator
    in |0⟩.

    Args:
        models: One model, or a batch.
        idles: A group of idles.
        position: The spectator's position.

    Returns:
        A complex array of shape (models, 3, idles). The middle axis is 0, 1 and `UNREAD`.
    """
    spectator = models.spectator(position, idles.excited[position])
    its_pulses = idles.pulses[position]
    times = idle_times(models, idles)
    ground, excited = spectator.amplitudes(times, idles.pulses[0], its_pulses)
    false_one, false_zero = models.true_readout_errors(position)
    reads_one = false_one * ground + (1 - false_zero) * excited
    chance = false_one + (1 - false_one - false_zero) * spectator.excited(times, its_pulses)
    either = ground + excited
    chance = chance.clip(1e-6, 1 - 1e-6)
    factors = np.broadcast_arrays((either - reads_one) / (1 - chance), reads_one / chance, either)
    return np.stack(np.atleast_2d(*factors), axis=1)


def _given_readings(
    models: Model, idles: Idles, positions: list[int], readings: np.ndarray, mode: np.ndarray
) -> np.ndarray:
    """Condition the coherence on the readings of the spectators that evolve with a defect.

    Args:
        models: One model, or a batch.
        idles: A group of idles.
        positions: The positions of those spectators.
        readings: The distinct outcomes, of shape (those spectators, patterns).
        mode: The coherence split by their true final states, of shape (models, states, idles).

    Returns:
        The coherence given each pattern of readings, of shape (models, patterns, idles).
    """
    weights = np.ones((1, readings.shape[1], 1))
    finals = []
    for position, outcome in zip(positions, readings, strict=True):
        false_one, false_zero = (
            np.reshape(e, (-1, 1, 1)) for e in models.true_readout_errors(position)
        )
        reads_one = false_one * [1, 0] + (1 - false_zero) * [0, 1]
        if_read = np.where(
            outcome[:, None] == UNREAD, 1, np.where(outcome[:, None], reads_one, 1 - reads_one)
        )
        weights = weights[..., None] * if_read[:, :, None]
        weights = weights.reshape(*weights.shape[:2], 2 * weights.shape[2])
        spectator = models.spectator(position, idles.excited[position])
        finals.append(spectator.excited(idle_times(models, idles), idles.pulses[position]))
    return (weights @ mode) / (weights @ configuration_weights(finals)).clip(1e-9)


def predict(model: Model, observations: Observations) -> np.ndarray:
    """Return a model's expectation value for each of `observations.cells`."""
    expected = Expectation(model, observations)
    return np.concatenate([expected.coherence, expected.population])

"""What a model expects of every cell, and how that changes with its parameters.

The coherence is a product of factors that each depend on a few parameters and on the idle alone.
Each is differentiated numerically over its distinct idles, which is why a mechanism needs to
supply no derivatives; the product rule and the readout are then applied to the cells.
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

_RELAXATION = ("decay", "thermal", "reset", "tilt")
_SPECTATOR = (*_RELAXATION, "splitting", "false_one", "false_zero")
_CARRIER = ("frequency", "dephasing", "decay", "phase", "echo_phase", "shrinkage", "pulse_loss")
_SIGN_OF_READING = np.array([-1.0, 1.0, 0.0])


# A model and its steps for derivatives as one batch, the steps' sizes, and their parameters.
_Batch = tuple[Model, np.ndarray, list[Key]]


class Factor(NamedTuple):
    """Values by cell or by idle, and their derivatives by the parameters `keys`."""

    value: np.ndarray
    slopes: np.ndarray
    keys: list[Key]

    def gathered(self, index: np.ndarray) -> "Factor":
        """The factor at these places."""
        return Factor(self.value[index], self.slopes.take(index, axis=1), self.keys)


class Expectation:
    """The expectations of the cells, with derivatives by `keys` of shape (keys, cells).

    Attributes:
        ideal: Each coherence cell's complex signal, before the readout.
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
        core = [(0, name) for name in (*_CARRIER, "gate_time")]
        core += [key for key in self._column if key[0] >= len(self._model.qubits)]
        if self._exchanges:
            core += [(0, name) for name in _RELAXATION[1:]]
        return core + [(k, name) for k in self._joint for name in _SPECTATOR]

    def _batch(self, wanted: list[Key]) -> _Batch:
        keys = [key for key in wanted if key in self._column]
        batch, steps = self._model.stepped(keys) if keys else (self._model, np.zeros(0))
        return batch, steps, keys

    def _columns(self, factor: Factor) -> list[int]:
        return [self._column[key] for key in factor.keys]

    def _factor(
        self, batch: _Batch, function: Callable[[Model, Idles], np.ndarray], groups: Sequence[Idles]
    ) -> Factor:
        """`function` gives an array with the models along its first axis and the idles last.

        The factor is zero at the idles outside `groups`.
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
        """Shared between coherence and population, so that an exchange is set up once."""
        key = id(models), id(idles)
        if key not in self._environments:
            # Without an exchange, each spectator is a factor of its own.
            prepared = idles.excited[1:] if self._exchanges else None
            self._environments[key] = models.environment(prepared)
        return self._environments[key]

    def _excited_population(self, position: int) -> Factor:
        """A qubit's population by idle, on the scale that a readout calibration gives it."""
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
            # Unless it is read, it enters only through the tilt, which is not worth these terms.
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
        """A spectator's factor in each coherence cell, given what it reads there."""
        observations = self._observations
        cells = observations.coherence
        keys = [(0, "gate_time"), *((position, name) for name in _SPECTATOR)]
        function = partial(spectator_factors, position=position)
        by_idle = self._factor(self._batch(keys), function, observations.coherent_idles)
        return by_idle.gathered(cells.outcome[position - 1] * self._num_idles + cells.idle)

    def _factors(self) -> list[Factor]:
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
        cells = self._observations.coherence
        main = self._model.main
        factors = self._factors()
        slopes = np.zeros((len(self._column) + 1, len(cells)))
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
        """What readout crosstalk adds, to first order. It enters its derivatives in `slopes`."""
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
        keys = [(position, name) for name in OF_A_SPECTATOR]
        return position > 0 and any(key in self._column or self._model[key] for key in keys)

    def _population(self) -> tuple[np.ndarray, np.ndarray]:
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
        """A parameter's row among the slopes. Those that do not vary share a spare last row."""
        return self._column.get((part, name), -1)


def idle_times(models: Model, idles: Idles) -> np.ndarray:
    """The idles with the time that their pulses take."""
    layers = sum(any(segment.flipped) for segment in segments(idles.pulses))
    return idles.time + models.main["gate_time"] * (1 + layers)


def pulse_factor(models: Model, sequence: PulseSequence) -> Value:
    """What the errors of the main qubit's pulses multiply its coherence by."""
    main = models.main
    phase = main["echo_phase" if sequence else "phase"]
    return np.exp(1j * phase - main["shrinkage"] - main["pulse_loss"] * len(sequence))


def _coupled_pulses(models: Model, idles: Idles) -> Pulses:
    return tuple(idles.pulses[k] for k in (0, *models.coupled))


def spectator_factors(models: Model, idles: Idles, position: int) -> np.ndarray:
    """A spectator's factor given that it reads 0, reads 1, or is not read."""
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
    """From the coherence by the spectators' final states to that given each column of readings."""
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
    """The expectations of all cells."""
    expected = Expectation(model, observations)
    return np.concatenate([expected.coherence, expected.population])

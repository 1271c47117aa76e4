"""Scans of the likelihood over whole frequency grids, which give the starting values.

The likelihood has many optima in each frequency, and random starts rarely find the best. Each scan
holds most of a model fixed and takes the noise as Gaussian, so that it reduces to a few matrix
products. Most use only the idles without pulses. Frequencies are in radians over the sweep.
"""

from dataclasses import replace
from functools import cached_property
from itertools import product

import numpy as np

from qiskit_nonmarkov.inference.model import names
from qiskit_nonmarkov.inference.model.expectation import Expectation, spectator_factors
from qiskit_nonmarkov.inference.model.likelihood import Likelihood, in_superposition
from qiskit_nonmarkov.inference.model.model import FREQUENCY, Key, Model
from qiskit_nonmarkov.inference.model.observations import MIN_DELAYS, UNREAD
from qiskit_nonmarkov.inference.model.population import SmoothDecay, single_exponential_test
from qiskit_nonmarkov.inference.numerics.spectrum import (
    LineScan,
    Signal,
    Spectrum,
    distance_cost,
    peaks,
    sum_by,
)
from qiskit_nonmarkov.inference.search.quadrature import Quadrature
from qiskit_nonmarkov.physics.mechanisms import MECHANISMS
from qiskit_nonmarkov.physics.mechanisms.base import Mechanism
from qiskit_nonmarkov.physics.mechanisms.declarations import Line

# The best of a scan's many chance peaks gains about this much in χ².
_CHANCE_GAIN = 10.0
# Below this p-value, the relaxation is taken not to be one exponential. That only decides which
# models are tried, so it is generous.
_ODD_RELAXATION = 0.03
# A faint line may decay faster than the main one, by this much.
_FAINT_DAMPINGS = np.array([0.0, 3.0])
# The step of the scan for a noise line, in radians over the longest idle. A peak is 2π wide.
_STEP = 1.5
# That scan ends after this many steps. No sequence has pulses dense enough to resonate beyond.
_MAX_POINTS = 1500
# The shifts of `faint_shift`. Each costs an evaluation of the model, so there are only two to a
# peak, and they end at 50 turns in the sweep.
_SHIFTS = np.pi * np.setdiff1d(np.arange(-100, 101), [-1, 0, 1])


class Scanner:
    """The frequency scans and the relaxation tests of one qubit's data.

    Args:
        likelihood: The counts and the priors.
        quadrature: The ambiguity of a Ramsey sweep along one axis, if there is one.
        num_verdicts: How many qubits are tested at once. With more, the tests of the relaxation are
            stricter, so that chance starts fewer expensive fits.

    Attributes:
        cells: The coherence cells without pulses.
        times: Their distinct times.
        spectrum: The grid of frequencies.
    """

    def __init__(
        self, likelihood: Likelihood, quadrature: Quadrature | None = None, num_verdicts: int = 1
    ) -> None:
        self.quadrature = quadrature
        self._odd_level = _ODD_RELAXATION / num_verdicts**0.5
        self.likelihood = likelihood
        observations = likelihood.observations
        self.cells = observations.free
        self._index = observations.free.distinct_times[1]
        no_readings = observations.population.select(np.zeros(len(observations.population), bool))
        self._free = replace(observations, coherence=observations.free, population=no_readings)
        self._weights = 1 / self.cells.variance
        self.times = observations.times
        self.spectrum = Spectrum.of(observations.swept_times)

    def ideal(self, model: Model) -> np.ndarray:
        """Return a model's complex signal in each of `cells`, times the readout's contrast."""
        return Expectation(model, self._free).ideal * model.readout()[1]

    def carrier(self, model: Model, chosen: np.ndarray | float = 1.0) -> LineScan:
        """Return the scan for the main qubit's own frequency and damping.

        Args:
            model: Its couplings and terms are held fixed. Its frequency, damping and phase are
                taken out, for the scan to find.
            chosen: A mask of the `cells` to use. By default all are used.
        """
        main = {"frequency": 0.0, "dephasing": -model.main["decay"] / 2, "phase": 0.0}
        rest = self.ideal(model.updated(((0, name), value) for name, value in main.items()))
        # With a spread of rates, undoing the mean decay makes the slow tail grow without bound.
        rest = rest / max(np.abs(rest).max(initial=0.0), 1.0)
        return LineScan(self.spectrum, self._signal(model, rest * chosen))

    def tuned(self, model: Model, frequency: float, damping: float, scan: LineScan) -> Model:
        """Return `model` with a line of `scan` as the qubit's frequency, damping and phase."""
        phase = scan.phase_at(frequency, damping) - frequency * model.main["gate_time"]
        main = {
            "frequency": frequency,
            "dephasing": max(damping - model.main["decay"] / 2, 0.05),
            "phase": (phase + np.pi) % (2 * np.pi) - np.pi,
        }
        return model.updated(((0, name), value) for name, value in main.items())

    def retuned(self, model: Model, chosen: np.ndarray | float = 1.0) -> Model:
        """Return `model` with the frequency, damping and phase of the best single line."""
        scan = self.carrier(model, chosen)
        line = scan.lines(1)[0][1]
        return self.tuned(model, line.frequency, line.damping, scan)

    def splittings(self, model: Model, position: int, count: int) -> np.ndarray:
        """Return up to `count` candidates for a labelled spectator's splitting 2J, best first.

        The main qubit's coherence when the spectator reads 1, times the conjugate of that when it
        reads 0, turns at 2J. All else that turns the main qubit is common to both, and cancels. So
        `model` is needed only for the readout errors.
        """
        cells = self.cells
        k = position - 1
        signal = cells.shots * (cells.mean - model.readout()[0]) * cells.projection.conj()
        signal = signal * ((cells.outcome[k] != UNREAD) & in_superposition(cells.excited[k]))
        if not signal.any():
            # It was read only under pulses, as a survey reads a next-nearest qubit.
            return np.zeros(1)
        others = np.delete(cells.outcome, k, axis=0)
        keys = cells.idle * 3 ** len(others) + 3 ** np.arange(len(others)) @ others
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
        zero, one = (sum_by(group, signal * (cells.outcome[k] == bit)) for bit in (0, 1))
        false_one, false_zero = (model[position, name] for name in ("false_one", "false_zero"))
        ground = (1 - false_zero) * zero - false_zero * one
        excited = (1 - false_one) * one - false_one * zero
        shots = np.bincount(group, cells.shots)
        index = self._index[first]
        cross = sum_by(index, excited * ground.conj() / shots)
        # Delays at which the coherence is gone would add only noise.
        power = np.bincount(index, (np.abs(zero) ** 2 + np.abs(one) ** 2) / shots)
        share = (1 - np.bincount(index) / power.clip(1e-9)).clip(0.02)
        # A few strong early delays alone would alias easily, so they are not let to dominate.
        heights = self.spectrum.transform(share * cross.conj() / np.sqrt(np.abs(cross) + 1)).real
        return self.spectrum.frequencies[peaks(heights, count)]

    def splitting_chisq(self, model: Model, position: int) -> np.ndarray:
        """Return χ², up to a constant, with a spectator's splitting at each point of the grid.

        The rest of `model` is held fixed, including the line with the spectator in |0⟩.
        """
        cells = self.cells
        k = position - 1
        rest = self.ideal(model.updated({(position, "splitting"): None}))
        excited = model.spectator(position, cells.excited[k]).excited(cells.time)
        false_one, false_zero = np.clip(model.true_readout_errors(position), 1e-4, 1 - 1e-4)
        if_ground = np.array([1 - false_one, false_one, 1.0])[cells.outcome[k]]
        if_excited = np.array([false_zero, 1 - false_zero, 1.0])[cells.outcome[k]] * excited
        chance = if_ground * (1 - excited) + if_excited
        # Shots in which the spectator decayed on the way have no common phase, and are left out.
        stayed = if_ground * (1 - model.population(position, cells.excited[k])) / chance
        if position in model.coupled and abs(model.splitting(position)) < 2 * np.pi:
            stayed = 1 - if_excited / chance
        wave = rest * if_excited / chance
        residual = cells.mean - model.readout()[0] - (rest * stayed).real
        linear = self.spectrum.transform(sum_by(self._index, self._weights * residual * wave))
        square = self.spectrum.doubled_transform(sum_by(self._index, self._weights * wave**2))
        return square.real / 2 - 2 * linear.real

    def echoed_splittings(self, model: Model, position: int, count: int) -> np.ndarray:
        """Return up to `count` candidates for a spectator's splitting, from the idles with pulses.

        Under pulses the spectator's factor is no plain wave, so it is computed at each frequency.
        """
        observations = self.likelihood.observations
        key = (position, "splitting")
        grid = self.spectrum.frequencies * (2 if self.spectrum.aliased else 1)
        cells = observations.coherence
        grid = grid[np.abs(grid) < 2000]
        rest = Expectation(model.updated({key: None}), observations).ideal * model.readout()[1]
        models = model.updated({key: grid[:, None]})
        factors = np.concatenate(
            [spectator_factors(models, i, position) for i in observations.idles], axis=-1
        )
        signal = (factors[:, cells.outcome[position - 1], cells.idle] * rest).real
        squares = (signal - cells.mean + model.readout()[0]) ** 2 @ (
            ~cells.is_free / cells.variance
        )
        return grid[peaks(-squares - distance_cost(grid), count)]

    def faint_lines(self, model: Model, dispersion: float) -> list[Line]:
        """Find weak, shifted copies of the model's signal in its residuals.

        Such a copy arises if the qubit's frequency differs in a few of the shots, as it does beside
        a neighbour that is sometimes excited.

        Args:
            model: The present fit.
            dispersion: The factor by which the data's variance exceeds shot noise.

        Returns:
            Up to two lines that beat chance, each with its shift, relative weight and extra
            damping.
        """
        expected = Expectation(model, self._free)
        frequencies = self.spectrum.frequencies
        ideal = expected.ideal * model.readout()[1]
        residual = self.cells.mean - expected.coherence
        decays = np.exp(-np.outer(_FAINT_DAMPINGS, self.times))
        # Weights from the counts themselves would favour the cells that strayed far.
        weights = self.cells.information(expected.coherence)
        signal = sum_by(self._index, weights * residual * ideal)
        power = np.bincount(self._index, weights * np.abs(ideal) ** 2) / 2
        overlaps = self.spectrum.transform(signal * decays).real.clip(0)
        norms = (decays**2 @ power)[:, None] + 1e-9
        gains = (
            overlaps**2 / norms * (np.abs(frequencies) > np.pi)
            - distance_cost(frequencies) * dispersion
        )
        found = []
        for peak in peaks(gains.max(axis=0), 2):
            k = gains[:, peak].argmax()
            if gains[k, peak] > max(_CHANCE_GAIN * dispersion, gains.max() / 2):
                weight = min(float(overlaps[k, peak] / norms[k, 0]), 0.5)
                found.append(Line(frequencies[peak], weight, _FAINT_DAMPINGS[k]))
        return found

    def faint_shift(self, model: Model, dispersion: float) -> Line | None:
        """Find a shift of the qubit's frequency in a few of the shots, beside a defect.

        Such a shift changes the detuning from the defect, and with it the shape of the signal. So
        `faint_lines` misses it, and the model has to be computed for each shift.

        Returns:
            The best shift with its share of the shots, or None if it does not beat chance.
        """
        expected = Expectation(model, self._free)
        scale = np.sqrt(self.cells.information(expected.coherence) / dispersion)
        residual = scale * (self.cells.mean - expected.coherence)
        # The fit has taken up what the amplitude, the damping and the frequency can imitate.
        ideal, time = expected.ideal, self.cells.time
        smooth = np.column_stack([ideal.real, ideal.real * time, ideal.imag * time])
        taken_up = np.linalg.qr(smooth * scale[:, None])[0]
        shifts = _SHIFTS[np.abs(_SHIFTS) < self.spectrum.limit]
        copies = [Expectation(model.shifted(shift), self._free).coherence for shift in shifts]
        effects = scale * (np.array(copies) - expected.coherence)
        effects -= effects @ taken_up @ taken_up.T
        norms = (effects**2).sum(axis=1).clip(1e-9)
        weights = (effects @ residual / norms).clip(0, 0.5)
        gains = weights**2 * norms - distance_cost(shifts)
        best = gains.argmax()
        return Line(shifts[best], weights[best]) if gains[best] > _CHANCE_GAIN else None

    @cached_property
    def faint_terms(self) -> dict[Mechanism, tuple[np.ndarray, np.ndarray]]:
        """The templates of each mechanism that is found by a scan, such as a noise line.

        Each has a grid of frequencies, and the relative change of the coherence that a weak term
        there causes, of shape (frequencies, idles).
        """
        observations = self.likelihood.observations
        grid = np.arange(1, _MAX_POINTS) * _STEP / observations.coherence.time.max()
        grid = grid[grid < self.spectrum.limit]
        found = {}
        for mechanism in MECHANISMS.values():
            if (values := mechanism.scanned(grid[:, None])) is None:
                continue
            effects = np.zeros((len(grid), observations.prepared.shape[1]))
            for idles in observations.coherent_idles:
                effects[:, idles.places] = mechanism.factor(values, idles.time, idles.pulses[0]) - 1
            found[mechanism] = grid, effects
        return found

    @property
    def relaxation_is_odd(self) -> bool:
        """Whether the main qubit's relaxation seems not to be one exponential."""
        return self.relaxation_p_value < self._odd_level

    @cached_property
    def decays(self) -> list[SmoothDecay]:
        """The tests of each qubit's readings in Z against a smooth decay, by position."""
        observations = self.likelihood.observations
        return [SmoothDecay(observations, k) for k in range(len(observations.qubits))]

    @cached_property
    def relaxation_oscillates(self) -> bool:
        """Whether no smooth decay seems to fit the main qubit's relaxation, as with a defect."""
        decay = self.decays[0]
        return min(decay.scatter_p_value, decay.oscillation_p_value) < self._odd_level / 2

    @cached_property
    def relaxation_p_value(self) -> float:
        """The p-value of the hypothesis that the relaxation is one exponential."""
        observations = self.likelihood.observations
        cells = observations.population
        # Through readout crosstalk, other states of the spectators would bend the curve.
        is_alike = observations.prepared_as(cells, observations.preparations[0])
        decaying = cells.select(
            (cells.position == 0) & cells.is_free & (cells.excited > 0) & is_alike
        )
        if not observations.relaxation_is_measured(0) or len(decaying) < MIN_DELAYS:
            return 1.0
        return single_exponential_test(decaying, decaying.excited)[0]

    @cached_property
    def branches(self) -> dict[tuple[int, ...], list[Line]]:
        """The main qubit's two strongest lines for each outcome of the labelled spectators.

        A key holds the positions of the spectators that read 1. At most five spectators are used.
        """
        labelled = self.likelihood.spectators.labelled[:5]
        model = self.likelihood.base
        found = {}
        outcomes = self.cells.outcome[np.array(labelled, dtype=int) - 1].T
        prepared = self._free.prepared_as(self.cells, self._free.preparations[0])
        for readings in product((0, 1), repeat=len(labelled)):
            if (chosen := (outcomes == readings).all(axis=1) & prepared).any():
                signal = self._signal(model, self.cells.projection * chosen)
                excited = tuple(k for k, bit in zip(labelled, readings, strict=True) if bit)
                found[excited] = LineScan(self.spectrum, signal).two_lines()
        return found

    def _signal(self, model: Model, rest: np.ndarray) -> Signal:
        """Reduce the cells to a `Signal`, for a wave that multiplies each cell's factor `rest`."""
        cells = self.cells
        centred = self.cells.mean - model.readout()[0]
        weight = np.bincount(self._index, cells.shots * np.abs(rest) ** 2) / 2
        return Signal(self.times, sum_by(self._index, cells.shots * centred * rest), weight)


def off_centre(likelihood: Likelihood, model: Model, key: Key) -> float:
    """Return a frequency minus the user's guess of it, or the frequency itself without a guess."""
    guess = likelihood.constraints.guesses.get(likelihood.name(model, key))
    if guess is None:
        return model[key]
    value = model.centre if key == FREQUENCY else model[key]
    return value - guess / names.unit_of(model, key, likelihood.observations.duration)


def folded(scanner: Scanner, model: Model) -> Model | None:
    """Return the alias of a model that is nearest to the user's guesses, or else to zero.

    Evenly spaced delays cannot tell a frequency from one that is a whole period higher.

    Returns:
        The alias, or None if the model needs no change or the delays do not alias.
    """
    period = scanner.spectrum.period
    if not (scanner.spectrum.aliased and scanner.likelihood.observations.has_ramsey_sweep):
        return None
    image = model
    # The couplings come first, as they move the centre of the qubit's lines.
    for key in reversed(model.frequencies):
        periods = round(off_centre(scanner.likelihood, image, key) / period)
        if periods and model.parameter(key).is_odd:
            image = image.updated({key: image[key] - periods * period})
    return None if image is model else image

"""The frequency, the beat and the rates in parts of a run, against a model of the whole."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.data.pulse_names import UNKNOWN, parse_sequence
from qiskit_nonmarkov.inference.core.constraints import Constraints
from qiskit_nonmarkov.inference.core.findings import Context
from qiskit_nonmarkov.inference.core.released_names import BEAT
from qiskit_nonmarkov.inference.model.expectation import Expectation
from qiskit_nonmarkov.inference.model.likelihood import Likelihood
from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.model.observations import Observations, has_ramsey_sweep
from qiskit_nonmarkov.inference.model.parameters import Key
from qiskit_nonmarkov.inference.model.problem import Problem
from qiskit_nonmarkov.inference.numerics.least_squares import covariance
from qiskit_nonmarkov.inference.numerics.spectrum import distance_cost, sum_by
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.inference.witnesses.signal import has_signal
from qiskit_nonmarkov.physics.sequences import unechoed_share

# A shift of the frequency is allowed for from this many standard errors. Less does no harm.
_ALLOWED_FOR_FROM = 2.5


class Track(NamedTuple):
    """One quantity in each part, in SI units and as the results define it. NaN is unmeasured."""

    values: np.ndarray
    errors: np.ndarray

    @property
    def p_value(self) -> float:
        """That of a quantity that does not change."""
        known = np.isfinite(self.errors)
        if known.sum() < 2:
            return 1.0
        values, weights = self.values[known], self.errors[known] ** -2
        squares = weights @ (values - np.average(values, weights=weights)) ** 2
        return float(chdtrc(known.sum() - 1, squares))


class Tracker:
    """A model of a run whose frequency may differ between its parts.

    Attributes:
        aligned: The parts, with each shift of the frequency entered as a known detuning.
    """

    def __init__(self, parts: Sequence[Dataset], context: Context) -> None:
        self.aligned, largest = list(parts), max(parts, key=lambda part: part.outcome_counts.sum())
        whole = Dataset.concatenate(parts)
        self._fit = Fit.of(largest if has_ramsey_sweep(largest) else whole, context)
        if self._is_dead:
            return
        detuning = self.track(parts)["detuning"]
        centre = detuning.values[np.nan_to_num(detuning.errors, nan=np.inf).argmin()]
        shifts = np.nan_to_num(centre - detuning.values)
        shifts *= np.abs(shifts) > _ALLOWED_FOR_FROM * np.nan_to_num(detuning.errors)
        self.aligned = [shifted(part, shift) for part, shift in zip(parts, shifts, strict=True)]
        if len(np.unique(largest.delays)) < len(np.unique(whole.delays)):
            # The largest part holds only some of the delays, and its model is not good enough.
            self._fit = Fit.of(Dataset.concatenate(self.aligned), context)

    @property
    def _is_dead(self) -> bool:
        return bool(self._fit.likelihood.readouts[0].doubt) or not has_signal(self._fit)

    def track(self, parts: Sequence[Dataset]) -> dict[str, Track]:
        """The detuning, the two rates and any beat in each part, by the names of their results."""
        fit, turn = self._fit, 2 * np.pi
        scales = {"detuning": ((0, "frequency"), -1 / turn), "gamma_phi": ((0, "dephasing"), 0.5)}
        if fit.observations.relaxation_is_measured(0):
            scales["gamma_down"] = (0, "decay"), 1.0
        if fit.model.beats:
            scales[BEAT] = fit.model.beats[0], 0.5 / turn
        keys, factors = zip(*scales.values(), strict=True)
        found = np.array([self._local(part, list(keys)) for part in parts]) * factors / fit.duration
        return {name: Track(found[:, 0, k], abs(found[:, 1, k])) for k, name in enumerate(scales)}

    def _local(self, part: Dataset, keys: list[Key]) -> tuple[np.ndarray, np.ndarray]:
        """The values and errors of these parameters in one part, with all others held fixed."""
        fit, observations = self._fit, Observations.of(part, self._fit.duration)
        if self._is_dead or not (len(observations.coherence) or len(observations.population)):
            return np.full(len(keys), np.nan), np.full(len(keys), np.nan)
        # What the user has fixed for the whole run may still have changed within it.
        context = replace(fit.context, constraints=Constraints())
        likelihood = Likelihood(observations, fit.likelihood.readouts, context, part.gate_time)
        starts = [fit.model]
        if beat := next((key for key in keys if key in fit.model.beats), None):
            starts += [
                fit.model.updated({beat: fit.model[beat] * s}) for s in np.geomspace(0.3, 3, 24)
            ]
        start = min(
            (self._retuned(model, observations) for model in starts), key=likelihood.deviance
        )
        solution = Problem(likelihood, start, keys).minimise()
        _, slopes = likelihood.residuals(Expectation(solution.model, observations, keys))
        errors = np.sqrt(covariance(slopes @ slopes.T).diagonal() * solution.goodness.dispersion)
        errors[errors > 30] = np.nan
        return np.array([solution.model[key] for key in keys]) + 0 * errors, errors

    def _retuned(self, model: Model, observations: Observations) -> Model:
        """The model with the frequency that a matched filter finds in these observations."""
        cells, (offset, contrast) = observations.free, model.readout()
        if not len(cells):
            return model
        ideal = contrast * Expectation(model, observations).ideal[observations.coherence.is_free]
        times, index = cells.distinct_times
        overlap = sum_by(index, cells.shots * (cells.mean - offset) * ideal)
        shifts = np.arange(-400, 400.1, 0.5).clip(*np.array([-1, 1]) * self._fit.spectrum.limit)
        gains = 2 * (np.exp(1j * np.outer(shifts, times)) @ overlap).real
        best = np.argmax(gains - 10 * (shifts != 0) - distance_cost(10 * shifts))
        return model.updated({(0, "frequency"): model.main["frequency"] + shifts[best]})


def shifted(part: Dataset, shift: float) -> Dataset:
    """The part with its main qubit's frequency known to be higher by `shift` Hz."""
    shares = [
        0.0 if name == UNKNOWN else unechoed_share(parse_sequence(name))
        for name in part.pulses[:, 0]
    ]
    is_turned = np.isin(part.bases[:, 0], ["X", "Y"]) | ~np.isin(part.preps[:, 0], ["Zp", "Zm"])
    return replace(part, detunings=part.detunings + shift * np.array(shares) * is_turned)

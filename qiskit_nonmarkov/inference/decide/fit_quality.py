"""The judge of one fit's results, which knows all that speaks against the fit and its data."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from qiskit_nonmarkov.inference.decide.fit_concerns import (
    concerns_of_any_shape,
    concerns_of_the_model,
)
from qiskit_nonmarkov.inference.decide.nonlinear_signal import nonlinear_signal
from qiskit_nonmarkov.inference.model.model import Key
from qiskit_nonmarkov.inference.quality.judge import Judge
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.inference.search.quadrature import NEAR_APPLIED
from qiskit_nonmarkov.inference.witnesses.straight_line import SIGMAS
from qiskit_nonmarkov.results.estimate import Judged
from qiskit_nonmarkov.results.reasons import Reasons, Why, because, when
from qiskit_nonmarkov.results.result_table import EVERYTHING, MODEL, Basis

# A beat cannot be the applied detuning if its relative distance from that detuning is more than
# twice the fringe's distance plus this.
_CLEARLY_FARTHER = 0.1


@dataclass(frozen=True)
class FitQuality:
    """The concerns that all decisions about one fit share.

    Attributes:
        judge: Widens a value's error and calls it good or bad, given every concern.
        dead: Why the data show too little to conclude anything, if so.
        ambiguity: Why a sweep in one quadrature leaves the signs and the roles of the frequencies
            open, if so.
        refitted_times: For a signal that is not linear in the population, the decay times that take
            the place of the model's. The key is the number of pulses: 0 for T2*, and None for T1.
    """

    judge: Judge
    dead: Reasons
    ambiguity: Reasons
    refitted_times: dict[int | None, Judged]

    @classmethod
    def of(cls, fit: Fit, faulty_delay: float | None = None) -> Self:
        """Gather the concerns about a fit and its data.

        Args:
            fit: The fit, whose context holds the concerns about the data.
            faulty_delay: The delay in seconds of a point that the fit has left out, if any.
        """
        of_any_shape = list(concerns_of_any_shape(fit))
        dead = Judge(of_any_shape).objections(Basis.SIGNAL)
        basic = Judge([*of_any_shape, *fit.context.concerns], fit.duration, fit.goodness.chisq)
        signal = nonlinear_signal(fit, faulty_delay)
        times = {}
        for sweep, line in signal.refitted:
            name = "echo_time" if sweep.num_pulses else "ramsey_time"
            times[None if sweep.relaxes else sweep.num_pulses] = basic(
                "relaxation_time" if sweep.relaxes else name,
                line.time,
                max(abs(end - line.time) for end in line.times) / SIGMAS,
                objections=when(not line.leaves_only_noise, Why.NONLINEAR_SIGNAL, form=sweep.form),
                notes=because(Why.ERROR_ALLOWS_FOR_SIGNAL, form=sweep.form),
            )
        of_the_model = concerns_of_the_model(fit)
        if dead:
            # Without a signal, any complaint about the model of the coherence is beside the point.
            of_the_model = (c._replace(about=c.about & Basis.RELAXATION) for c in of_the_model)
        judge = replace(basic, concerns=[*basic.concerns, *of_the_model, *signal.concerns])
        if any(concern.about == EVERYTHING for concern in fit.context.concerns):
            # Data that may have been misread explain any failure of the fit, which is then no
            # finding about the qubit.
            judge = replace(basic, concerns=fit.context.concerns)
        return cls(judge, dead, () if dead else _ambiguity(fit), times)

    @property
    def doubts(self) -> Reasons:
        """Why the model of the coherence cannot be trusted. They include `dead`."""
        return self.judge.objections(MODEL)


def one_quadrature(fringe: float, beats: list[float], expected: float, is_coupled: bool) -> Reasons:
    """Return what a Ramsey sweep in one quadrature leaves open.

    One quadrature shows cos(Δt)·cos(bt), which hides the signs and does not change if the detuning
    Δ and the beat b swap. A known applied detuning settles this: nothing is left open if the fringe
    is near it and every beat is far from it.

    Args:
        fringe: The fitted frequency of the fringe, in Hz.
        beats: Half the splitting of each fluctuator, in Hz, strongest first.
        expected: The fringe of a tuned qubit in Hz, or 0 if the applied detuning is not known.
        is_coupled: Whether the model has a ZZ coupling.
    """
    if expected:
        miss, *others = np.abs(np.abs([fringe, *beats]) / abs(expected) - 1)
        if miss < NEAR_APPLIED and all(other > 2 * miss + _CLEARLY_FARTHER for other in others):
            return ()
    if beats:
        return because(Why.DETUNING_AND_BEAT_SWAP, fringe=abs(fringe), beat=beats[0])
    if is_coupled:
        return because(Why.SIGNS_UNSEEN)
    return because(Why.DETUNING_OR_BEAT, fringe=abs(fringe))


def as_given(fit: Fit, quality: FitQuality, name: str, key: Key) -> Judged | None:
    """Return the result `name` with zero error if the user fixed `key`, and otherwise None."""
    value = fit.likelihood.constraints.fixed.get(fit.likelihood.name(fit.model, key))
    if value is None:
        return None
    return quality.judge(name, value, 0.0, notes=because(Why.FIXED))


def assumed_range(fit: Fit, kind: Why) -> Reasons:
    """Return a note of this `kind` if evenly spaced delays alias the frequencies.

    The note gives the highest frequency, in Hz, that the delays can tell.
    """
    limit = fit.spectrum.period / 2 / (2 * np.pi * fit.duration)
    return when(fit.spectrum.aliased, kind, limit=limit)


def _ambiguity(fit: Fit) -> Reasons:
    """Apply `one_quadrature` to a fit, if its Ramsey sweep has only one quadrature."""
    if fit.quadrature is None:
        return ()
    turn = 2 * np.pi * fit.duration
    return one_quadrature(
        fit.quadrature.fringe(fit.model) / turn,
        [fit.model[key] / 2 / turn for key in fit.model.beats],
        fit.quadrature.expected / turn,
        is_coupled=bool(fit.model.coupled),
    )

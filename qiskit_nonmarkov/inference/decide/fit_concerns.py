"""What speaks against a fit, and which of its results each concern reaches.

A misfit as such is no objection, because `Fit` has already widened the errors by it. The objections
here are the findings that no error can express. Each `Concern` names a `Basis`, such as the
relaxation sweep, and reaches every result that rests on it.
"""

from collections.abc import Iterator

from qiskit_nonmarkov.inference.evidence.fit_evidence import has_signal, shows_relaxation
from qiskit_nonmarkov.inference.model.misfit import ECHOES, RAMSEY, RELAXATION
from qiskit_nonmarkov.inference.model.model import DEPHASING
from qiskit_nonmarkov.inference.quality.judge import Concern
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.results.reasons import Reasons, Why, because, when
from qiskit_nonmarkov.results.result_table import EVERYTHING, MODEL, Basis

# The data reject the user's fixed values if these raise the criterion by this much: 5σ for one.
_REJECTED_FROM = 25.0
# Below this p-value an oscillation of the population is certain, even among all qubits of a chip.
_CERTAIN_OSCILLATION = 1e-6

_FREQUENCIES = MODEL | Basis.COUPLINGS
_ALL_VALUES = _FREQUENCIES | Basis.RELAXATION | Basis.ECHO
_WITHOUT_A_MODEL = because(Why.TEST_WITHOUT_A_MODEL)


def concerns_of_any_shape(fit: Fit) -> Iterator[Concern]:
    """Yield the concerns that hold whatever the shape of the curves is.

    A readout that cannot tell 0 from 1 makes everything bad. A lack of signal does too, except for
    a T1 that was measured. Fixed values that the data reject, or a fit that ends on a bound of the
    user's, make every fitted value bad.
    """
    check = because(Why.CHECK_THE_READOUT)
    if unreadable := fit.likelihood.readouts[0].doubts:
        yield Concern(EVERYTHING, unreadable, way_out=check)
    elif not has_signal(fit):
        kind = Why.NO_COHERENCE if fit.observations.has_coherence else Why.NO_DECAY
        # Beside a calibration, even a flat T1 sweep tells that the rate is small.
        has_t1 = fit.likelihood.readouts[0].origin != "none" or shows_relaxation(fit)
        spared = Basis.RELAXATION | Basis.LINEARITY | Basis.SAME_DEVICE
        yield Concern(~spared if has_t1 else EVERYTHING, because(kind), way_out=check)
    if fit.price_of_fixing > _REJECTED_FROM:
        names = ", ".join(fit.likelihood.constraints.fixed)
        rejected = because(Why.FIXED_VALUES_REJECTED, names=names, gain=fit.price_of_fixing)
        yield _of_the_model(fit, _ALL_VALUES, rejected)
    for name in fit.at_given_bounds[:1]:
        yield _of_the_model(fit, _ALL_VALUES, because(Why.AT_GIVEN_BOUND, name=name))


def concerns_of_the_model(fit: Fit) -> Iterator[Concern]:
    """Yield the signs that the best model is of the wrong kind, and the notes on a mere misfit.

    No model describes a spectator of nearly the main qubit's frequency, so such a collision makes
    every fitted value bad and is the only concern given. Otherwise the signs are a misfit, an
    oscillating population without a TLS to explain it, a parameter at its limit, and a search that
    was cut short.
    """
    if fit.partners:
        partners = " and ".join(str(fit.qubits[k]) for k in fit.partners)
        collision = because(Why.COLLISION, qubits=partners)
        yield _of_the_model(fit, _ALL_VALUES, collision)._replace(way_out=because(Why.RETUNE_ONE))
        return
    yield from _of_misfits(fit)
    # Whatever takes the qubit's energy and gives it back also moves its lines, so a model that
    # lacks it has the wrong frequencies too.
    if not fit.model.exchanges and fit.decays[0].large_oscillation_p_value < _CERTAIN_OSCILLATION:
        yield _of_the_model(fit, _ALL_VALUES, because(Why.OSCILLATION_UNEXPLAINED))
    yield from _of_parameters(fit)
    if not fit.ranking.is_finished:
        # An untried model could have other frequencies. T1 and the echo time stand, since they only
        # describe their curves, and the misfit bounds how far off they can be.
        yield Concern(_FREQUENCIES, because(Why.CUT_SHORT), way_out=_WITHOUT_A_MODEL)


def _of_the_model(fit: Fit, about: Basis, objections: Reasons) -> Concern:
    """Return a concern about the model, which also voids a revival if a coherence was measured.

    The test for a revival of the coherence takes its weights from the model, and so falls with it.
    The test of the population can fit a curve of its own.
    """
    if fit.observations.has_coherence:
        about |= Basis.MEMORY
    return Concern(about, objections, way_out=_WITHOUT_A_MODEL)


def _of_misfits(fit: Fit) -> Iterator[Concern]:
    """Yield a concern for each of the main qubit's sweeps that the model misfits.

    A moderate misfit gives only a note. A gross one leaves over 5% of the signal's power
    unexplained, so the fit may have locked on to a wrong line, and all that rests on that sweep is
    bad. The couplings rest on the Ramsey sweep, or without one on the echoes.

    A gross misfit of the echoes also puts the noise mechanisms in doubt, since the model should
    have explained those sweeps too.
    """
    is_of_couplings = ECHOES if not fit.observations.has_ramsey_sweep else RAMSEY
    bases = {RELAXATION: Basis.RELAXATION, RAMSEY: MODEL, ECHOES: Basis.ECHO}
    for sweep, about in bases.items():
        if sweep not in fit.misfits or not (goodness := fit.misfits[sweep].goodness).misfit:
            continue
        if sweep == is_of_couplings:
            about |= _FREQUENCIES
        count = len(fit.observations.preparations)
        if sweep != RELAXATION and any(map(fit.spectators.was_varied, fit.spectators.unlabelled)):
            # An unlabelled spectator's coupling then shows in the difference between the
            # preparations. Any change of the qubit between them would pass for it, so any misfit is
            # an objection.
            disagree = because(Why.PREPARATIONS_DISAGREE, chisq=goodness.chisq, count=count)
            way_out = because(Why.SEPARATE_THE_PREPARATIONS)
            yield _of_the_model(fit, about, disagree)._replace(way_out=way_out)
        elif not goodness.gross_misfit:
            yield Concern(about, notes=because(Why.ERROR_ALLOWS_FOR_MISFIT, chisq=goodness.chisq))
        elif sweep == RELAXATION:
            yield Concern(about, because(Why.RELAXATION_MISFIT, chisq=goodness.chisq))
        else:
            yield _of_the_model(fit, about, because(Why.MISFIT, chisq=goodness.chisq))


def _of_parameters(fit: Fit) -> Iterator[Concern]:
    """Yield a concern for each parameter of the main qubit or of a term that is at its limit.

    That is a rate as large as the sweep can tell, or a frequency beyond the scanned range. Either
    makes the frequencies, couplings and mechanisms bad. The relaxation rate and the dephasing rate
    also void the decay times that depend on them.
    """
    model = fit.model
    for key in (key for key in model.keys if key[0] not in fit.spectators.positions):
        label = model.label(key, fit.qubits)
        objections = when(model.is_at_ceiling(key), Why.AT_BOUND, parameter=label)
        if model.parameter(key).is_frequency and fit.is_out_of_range(key):
            objections = because(Why.OUT_OF_RANGE, parameter=label)
        if objections:
            about = {(0, "decay"): _ALL_VALUES, DEPHASING: _FREQUENCIES | Basis.ECHO}
            yield _of_the_model(fit, about.get(key, _FREQUENCIES), objections)

"""The models from which a search starts or restarts. They come from scans of the spectrum."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from qiskit_nonmarkov.inference.model import names
from qiskit_nonmarkov.inference.model.likelihood import Likelihood
from qiskit_nonmarkov.inference.model.model import DEPHASING, FREQUENCY, Model
from qiskit_nonmarkov.inference.model.problem import Coordinates
from qiskit_nonmarkov.inference.search.scans import Scanner
from qiskit_nonmarkov.inference.search.state import better_pair, recoupled, with_beat
from qiskit_nonmarkov.physics.mechanisms.base import Mechanism

# Rates in units of the sweep, from a decay that it barely shows to one that is over at once.
_RELAXATION_RATES = np.geomspace(0.05, 100, 24)
_DEPHASING_RATES = (0.3, 1.0, 3.0, 10.0)
# The envelope under which echoes are scanned for a coupling.
_ECHO_DEPHASING = 0.5
# More cosines than this cannot be told apart in one sweep.
_MAX_COSINES = 5
# How many peaks of each coupling are tried where the signal is weak.
_PEAKS_TRIED = 3


def relaxed_base(likelihood: Likelihood) -> Model:
    """Return the memoryless model, with each measured relaxation rate picked from a coarse grid."""
    observations = likelihood.observations
    model = likelihood.base
    for position in filter(observations.relaxation_is_measured, range(len(model.qubits))):
        cells = observations.population
        cells = cells.select((cells.position == position) & cells.is_free)
        offset, contrast = model.readout(position)
        excited = cells.excited * np.exp(-np.outer(_RELAXATION_RATES, cells.time))
        squares = (offset + contrast * (1 - 2 * excited) - cells.mean) ** 2 @ cells.shots
        model = model.updated({(position, "decay"): float(_RELAXATION_RATES[squares.argmin()])})
    return model


def first_models(scanner: Scanner, base: Model) -> Iterator[Model]:
    """Yield the first starts: with the couplings that the scans show, and without any.

    The memoryless model is always among them, as every verdict compares with it.

    Args:
        scanner: The scans of the data.
        base: The model from `relaxed_base`.
    """
    likelihood = scanner.likelihood
    spectators = likelihood.spectators
    if not likelihood.observations.has_ramsey_sweep:
        decaying = (base.updated({DEPHASING: rate}) for rate in _DEPHASING_RATES)
        yield min(decaying, key=likelihood.deviance)
        yield from echoed_couplings(scanner, base.updated({DEPHASING: _ECHO_DEPHASING}))
        return
    coupled = base.updated(
        ((k, "splitting"), scanner.splittings(base, k, 1)[0]) for k in spectators.labelled
    )
    if spectators.labelled:
        yield from best_lines(scanner, coupled)
    yield from prepared_couplings(scanner, coupled)
    if spectators.hidden:
        yield from cosine_products(scanner, coupled)
    yield from best_lines(scanner, base)


def with_user_guesses(likelihood: Likelihood, model: Model) -> Model:
    """Return the model with every value that the user has started, bounded or fixed.

    A coupling or a term that such a value belongs to is added if the model lacks it.
    """
    guesses = likelihood.constraints.guesses
    qubits = likelihood.observations.qubits
    keys = ((k, "splitting") for k in likelihood.spectators.positions)
    model = model.updated(
        {key: model.splitting(key[0]) for key in keys if names.qubit_name(key, qubits) in guesses}
    )
    for name, mechanism, rank, parameter in names.term_names():
        if name in guesses:
            model = _with_parameter(likelihood, model, mechanism, rank, parameter)
    coordinates = Coordinates(likelihood, model, likelihood.free(model))
    # The scans found the frequency with the spectators in |0⟩. Keep it, unless ω₀ is given.
    guessed = coordinates.model_with(guesses)
    return guessed if "omega_0" in guesses else guessed.updated({FREQUENCY: model[FREQUENCY]})


def _with_parameter(
    likelihood: Likelihood, model: Model, mechanism: Mechanism, rank: int, name: str
) -> Model:
    """Return the model with at least `rank` terms of a mechanism, and `name` in use in that term.

    What has to be added starts at its plausible size, or at the centre of its prior.
    """
    declared = mechanism.parameters
    rough = {n: p.scale for n, p in declared.items() if not p.cost and np.isinf(p.prior[1])}
    lacking = rank - sum(term.mechanism is mechanism for term in model.terms)
    added = (likelihood.term(mechanism, rough) for _ in range(lacking))
    model = Model(model.qubits, (*model.terms, *added))
    part = [k for k, term in model.numbered_terms if term.mechanism is mechanism][rank - 1]
    wanted = filter(None, (declared[name].needs, name))
    return model.updated({(part, n): model.parts[part].get(n, declared[n].scale) for n in wanted})


def best_lines(scanner: Scanner, model: Model) -> Iterator[Model]:
    """Yield the model with a beat, if two lines fit better than one, and with the best one line."""
    scan = scanner.carrier(model)
    if pair := better_pair(scan):
        centred = model.updated({FREQUENCY: 0.0})
        yield from map(scanner.retuned, with_beat(scanner.likelihood, centred, *pair))
    _, line = scan.lines(1)[0]
    yield scanner.tuned(model, line.frequency, line.damping, scan)


def other_peaks(scanner: Scanner, base: Model) -> Iterator[Model]:
    """Yield starts with each labelled coupling in turn at zero and at its lesser peaks.

    Where the signal is weak, the highest peak may be noise.
    """
    labelled = scanner.likelihood.spectators.labelled
    found = {k: scanner.splittings(base, k, _PEAKS_TRIED) for k in labelled}
    model = base.updated(((k, "splitting"), values[0]) for k, values in found.items())
    for k, values in found.items():
        for splitting in (0.0, *values[1:]):
            yield from best_lines(scanner, model.updated({(k, "splitting"): splitting}))


def cosine_products(scanner: Scanner, model: Model) -> Iterator[Model]:
    """Yield starts in which the coherence is a product of cosines, of several lengths.

    Each hidden spectator contributes roughly cos(Jt) (equation C64 of the paper), and so does a
    static fluctuator. The fastest cosines go to the spectators, with the signs that fit best, and
    any others become terms. The model's own terms and hidden couplings are dropped.
    """
    likelihood = scanner.likelihood
    hidden = likelihood.spectators.hidden
    model = model.with_terms(()).updated(((k, "splitting"), None) for k in hidden)
    scan = scanner.carrier(model)
    # One beat alone is found by `best_lines`; three, or one beside every spectator, are not.
    fewest = 1 if hidden else 2
    most = min(max(len(hidden) + 1, 3), _MAX_COSINES)
    for count in range(fewest, most + 1):
        for centre, damping, found in scan.cosine_products(count):
            start = model.updated({FREQUENCY: centre, DEPHASING: damping / 2, (0, "phase"): 0.0})
            num_beats = max(count - len(hidden), 0)
            for beat in found[:num_beats]:
                start = next(with_beat(likelihood, start, -beat, beat), start)
            yield min(_with_signs(start, hidden, found[num_beats:]), key=likelihood.deviance)


def _with_signs(model: Model, positions: list[int], halves: list[float]) -> Iterator[Model]:
    """Yield the model with J = ± each of `halves` at `positions`, for every choice of signs."""
    for signs in product((1, -1), repeat=len(halves)):
        splittings = 2 * np.multiply(signs, halves)
        yield recoupled(model, dict(zip(positions, splittings, strict=False)))


def prepared_couplings(scanner: Scanner, model: Model) -> Iterator[Model]:
    """Yield starts that couple, one by one, the unlabelled spectators with several preparations.

    The qubit's line is found in the least excited preparation. Its shift in the others gives J.
    """
    observations = scanner.likelihood.observations
    preparations = observations.preparations
    varied = [k for k in scanner.likelihood.spectators.unlabelled if np.ptp(preparations[:, k - 1])]
    if not varied:
        return
    lowest = preparations[preparations.sum(axis=1).argmin()]
    model = scanner.retuned(model, observations.prepared_as(scanner.cells, lowest))
    for k in varied:
        best = scanner.splitting_chisq(model, k).argmin()
        model = model.updated({(k, "splitting"): scanner.spectrum.frequencies[best]})
        yield model


def echoed_couplings(scanner: Scanner, model: Model) -> Iterator[Model]:
    """Yield starts that couple, one by one, the spectators that no Ramsey sweep has excited.

    Such a coupling shows only in the idles with pulses.
    """
    observations = scanner.likelihood.observations
    spectators = scanner.likelihood.spectators
    if not observations.has_coherence:
        return
    for k in filter(spectators.was_excited, spectators.positions):
        is_shown_freely = observations.has_ramsey_sweep and observations.free.excited[k - 1].any()
        if k in model.coupled or is_shown_freely:
            continue
        # The echo's phase is odd in the coupling, so its two best peaks are nearly alike.
        found = scanner.echoed_splittings(model, k, 2)
        yield from (model.updated({(k, "splitting"): value}) for value in found)
        model = model.updated({(k, "splitting"): found[0]})

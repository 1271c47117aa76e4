"""Moves that change a ZZ coupling: its value, its sign, its spectator, or its being ZZ at all.

Each move takes a `SearchState` and yields starting models. `Spectators` explains the words labelled
and hidden.
"""

from collections.abc import Iterator
from itertools import combinations, product

import numpy as np

from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.numerics.spectrum import peaks
from qiskit_nonmarkov.inference.search import openings
from qiskit_nonmarkov.inference.search.state import (
    RESOLVED,
    SCAN_WINDOW,
    SearchState,
    available,
    recoupled,
    with_beat,
    with_term,
)

# A spectator that was left in |0⟩ shows its coupling only through its reset error. So its scan
# assumes at least this much.
_LEAST_RESET_ERROR = 0.01
# A spectator that is not yet coupled must gain this much χ² in its scan.
_NEW_LINE_GAIN = SCAN_WINDOW / 3
# Labelled couplings that together gain more than this in χ² (10σ) are certain, and the model
# without them is not fitted.
_CERTAIN_COUPLING = 100.0


def add_echoed_coupling(state: SearchState) -> Iterator[Model]:
    """Propose couplings for the spectators that were excited only in idles with pulses."""
    return openings.echoed_couplings(state.scanner, state.model)


def rescan_coupling(state: SearchState) -> Iterator[Model]:
    """Propose other peaks of each coupling, or a first one for a spectator that has none.

    Only a spectator that was read, or prepared in several states, has a scan of its own. The scan
    treats it as a separate factor, which it is not beside a defect.
    """
    if state.model.exchanges:
        return
    for k in state.spectators.positions:
        is_told = state.spectators.is_read(k) or np.ptp(state.observations.preparations[:, k - 1])
        is_switched_off = k in state.spectators.labelled and k not in state.model.coupled
        if is_told and not is_switched_off:
            yield from _rescanned(state, k)


def _rescanned(state: SearchState, position: int) -> Iterator[Model]:
    """Yield the model at each promising peak of one spectator's scan.

    If the coupling is not labelled, the model without it is yielded too.
    """
    model = state.model
    key = (position, "splitting")
    if not state.spectators.was_excited(position):
        reset = max(model[position, "reset"], _LEAST_RESET_ERROR)
        model = model.updated({(position, "reset"): reset})
    grid = state.scanner.spectrum.frequencies
    chisq = state.scanner.splitting_chisq(model, position) / state.dispersion
    now = model.splitting(position)
    if position in model.coupled:
        found = peaks(-chisq, 3)
        allowance = SCAN_WINDOW
    else:
        found = peaks(-chisq, 1)
        allowance = -_NEW_LINE_GAIN
    bar = np.interp(now, grid, chisq) + allowance
    for peak in found:
        if chisq[peak] < bar and abs(grid[peak] - now) > RESOLVED:
            yield model.updated({key: grid[peak]})
    if position in model.coupled and position in state.spectators.unlabelled:
        yield model.updated({key: None})


def doubt_hidden_coupling(state: SearchState) -> Iterator[Model]:
    """Propose each hidden coupling with the other sign, left out, and replaced by a term.

    Without the spectator's reading, only its decay shows the sign of J, and a fluctuator gives the
    same two lines.
    """
    model = state.model
    likelihood = state.likelihood
    for k in _hidden(state, coupled=True):
        splitting = model[k, "splitting"]
        fresh = model.updated({(k, "decay"): likelihood.base[k, "decay"]})
        yield recoupled(fresh, {k: -splitting})
        without = recoupled(fresh, {k: None})
        yield without
        yield from with_beat(likelihood, without, -splitting / 2, splitting / 2)
        # Until its first zero, a cosine looks like any slow noise.
        if abs(splitting) < 4 * np.pi + 2 * model.main["dephasing"]:
            for mechanism in available(without):
                for start in mechanism.from_variance(splitting**2 / 4):
                    yield with_term(likelihood, without, mechanism, start)


def term_as_coupling(state: SearchState) -> Iterator[Model]:
    """Propose each term of slow noise as the coupling of a hidden spectator.

    The coupling gives the frequency the same variance as the term, and takes both signs. If the
    spectator is already coupled, its old coupling becomes a term in return.
    """
    model = state.model
    vacant = _hidden(state, coupled=False)
    # Only known T1s could tell the uncoupled spectators apart. Without them, one stands for all.
    vacant = vacant if state.likelihood.known_t1 else vacant[:1]
    for term in model.terms:
        if not term.variance:
            continue
        splittings = 2 * term.variance**0.5 * np.array([1, -1])
        for splitting, k in product(splittings, vacant):
            yield recoupled(model.without(term), {k: splitting})
        for splitting, k in product(splittings, _hidden(state, coupled=True) if term.lines else ()):
            half = model[k, "splitting"] / 2
            swapped = recoupled(model.without(term), {k: splitting})
            yield from with_beat(state.likelihood, swapped, -half, half)


def swap_owners(state: SearchState) -> Iterator[Model]:
    """Propose two hidden spectators with each other's couplings, if anything tells them apart."""
    model = state.model
    coupled = _hidden(state, coupled=True)
    for first, second in combinations(state.spectators.hidden, 2):
        has_coupling = first in coupled or second in coupled
        if has_coupling and not state.spectators.interchangeable(first, second):
            one, other = (model.qubits[k].get("splitting") for k in (first, second))
            yield model.updated({(first, "splitting"): other, (second, "splitting"): one})


def toggle_labelled_couplings(state: SearchState) -> Iterator[Model]:
    """Propose the model with all labelled couplings, or with none if it has them all.

    The verdict on ZZ compares the two. The second is skipped if the couplings are beyond doubt.
    """
    model = state.model
    labelled = state.spectators.labelled
    keys = [(k, "splitting") for k in labelled]
    if not set(labelled) <= set(model.coupled):
        yield model.updated({(k, "splitting"): model.splitting(k) for k in labelled})
    elif labelled:
        worth = sum(map(state.solution.expansion.worth, keys))
        if worth <= _CERTAIN_COUPLING * state.dispersion:
            yield recoupled(model, dict.fromkeys(labelled))


def _hidden(state: SearchState, *, coupled: bool) -> list[int]:
    """Return the positions of the hidden spectators that are, or are not, coupled.

    A model with a defect is expensive to fit, so it gets an empty list and none of these moves.
    """
    if state.model.exchanges:
        return []
    return [k for k in state.spectators.hidden if (k in state.model.coupled) == coupled]

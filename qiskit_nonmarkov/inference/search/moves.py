"""The list of the search's moves, and their order.

A move takes a fit and yields starting models that differ from it in one respect. The search fits
them. Most moves first check a cheap sign that they could gain, and otherwise yield nothing.
"""

from collections.abc import Callable, Iterator

from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.search import coupling_moves, term_moves
from qiskit_nonmarkov.inference.search.exchange_move import add_exchange
from qiskit_nonmarkov.inference.search.ranking import MARGIN
from qiskit_nonmarkov.inference.search.state import SearchState

Move = Callable[[SearchState], Iterator[Model]]


def other_readings_of_one_quadrature(state: SearchState) -> Iterator[Model]:
    """Propose the models that a sweep in X alone cannot tell from this fit.

    Such images fit alike but cost differently, so a model that has lost may have an image that
    wins. The images of all fits with nearly as low a deviance and no more terms are proposed too.
    """
    if quadrature := state.scanner.quadrature:
        bar = state.solution.deviance + MARGIN * state.dispersion
        as_close = (other for other in state.ranked if other.deviance < bar)
        for solution in dict.fromkeys([state.solution, *as_close]):
            if len(solution.model.terms) <= len(state.model.terms):
                yield from quadrature.images(solution.model)


# The moves that gain most come first, as a large gain spares the others.
MOVES: tuple[Move, ...] = (
    term_moves.bend_the_relaxation,
    coupling_moves.add_echoed_coupling,
    term_moves.replace_term,
    term_moves.add_term,
    term_moves.add_option,
    add_exchange,
    term_moves.mirror_term,
    term_moves.drop_option,
    term_moves.colour_the_dephasing,
    coupling_moves.rescan_coupling,
    coupling_moves.doubt_hidden_coupling,
    coupling_moves.term_as_coupling,
    coupling_moves.swap_owners,
    coupling_moves.toggle_labelled_couplings,
    other_readings_of_one_quadrature,
    term_moves.add_scanned_term,
)

# These are expensive and seldom win, so they are made once, from the fit that has won.
LAST_MOVES: tuple[Move, ...] = (
    term_moves.add_companion,
    term_moves.add_faint_shift,
    term_moves.split_into_beats,
)
# What these moves find does not depend on the model of the slow noise. One that has failed beside
# one such model is not repeated beside the others.
APART_FROM_SLOW_NOISE = {
    term_moves.bend_the_relaxation,
    term_moves.mirror_term,
    add_exchange,
    coupling_moves.rescan_coupling,
}
_NEED_A_RAMSEY_SWEEP = {
    add_exchange,
    term_moves.add_term,
    term_moves.replace_term,
    coupling_moves.rescan_coupling,
    coupling_moves.doubt_hidden_coupling,
    coupling_moves.term_as_coupling,
    coupling_moves.swap_owners,
}


def moves_for(state: SearchState) -> list[Move]:
    """Return the moves that the data allow, in the order in which to make them.

    A defect and a stray-excited neighbour can each imitate the other's line in the Ramsey sweep. So
    the defect is tried first if the relaxation oscillates, and otherwise after the cheap terms.
    """
    first = (term_moves.bend_the_relaxation, add_exchange) if state.oscillation else ()
    ordered = sorted(MOVES, key=lambda move: move not in first)
    if state.observations.has_ramsey_sweep:
        return ordered
    return [move for move in ordered if move not in _NEED_A_RAMSEY_SWEEP]

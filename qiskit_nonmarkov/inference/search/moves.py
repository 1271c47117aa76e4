"""The moves of the search. Each takes a fit and proposes models, and fits nothing itself."""

from collections.abc import Callable, Iterator

from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.search import coupling_moves, term_moves
from qiskit_nonmarkov.inference.search.state import SearchState

Move = Callable[[SearchState], Iterator[Model]]


def other_readings_of_one_quadrature(state: SearchState) -> Iterator[Model]:
    """The models that a sweep in X alone cannot tell from this one."""
    if state.scanner.quadrature:
        yield from state.scanner.quadrature.images(state.model)


# The moves that gain most come first, as a large gain spares the others. A defect is tried
# before a second state, which would take up the first dip of its oscillation and so hide its lines.
MOVES: tuple[Move, ...] = (
    term_moves.reset_imperfections,
    term_moves.mirror_term,
    coupling_moves.add_echoed_coupling,
    term_moves.add_term,
    term_moves.bend_the_relaxation,
    term_moves.add_option,
    term_moves.drop_option,
    term_moves.retune,
    term_moves.replace_term,
    term_moves.colour_the_dephasing,
    coupling_moves.rescan_coupling,
    coupling_moves.doubt_hidden_coupling,
    coupling_moves.term_as_coupling,
    coupling_moves.swap_owners,
    coupling_moves.toggle_labelled_couplings,
    other_readings_of_one_quadrature,
    term_moves.add_scanned_term,
)

# These are dear and seldom win, so they are made once, from the fit that has won.
LAST_MOVES: tuple[Move, ...] = (term_moves.add_companion, term_moves.add_faint_shift)
_SCAN_THE_FREE_PRECESSION = {
    term_moves.add_term,
    term_moves.retune,
    term_moves.replace_term,
    coupling_moves.rescan_coupling,
    coupling_moves.doubt_hidden_coupling,
    coupling_moves.term_as_coupling,
    coupling_moves.swap_owners,
}


def moves_for(state: SearchState) -> list[Move]:
    """The moves that the data allow."""
    if state.observations.has_ramsey_sweep:
        return list(MOVES)
    return [move for move in MOVES if move not in _SCAN_THE_FREE_PRECESSION]

"""The moves of the search. Each takes a fit and proposes models, and fits nothing itself."""

from collections.abc import Callable, Iterator

from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.search import coupling_moves, term_moves
from qiskit_nonmarkov.inference.search.site import Site

Move = Callable[[Site], Iterator[Model]]


def other_readings_of_one_quadrature(site: Site) -> Iterator[Model]:
    """The models that a sweep in X alone cannot tell from this one."""
    if site.scanner.quadrature:
        yield from site.scanner.quadrature.images(site.model)


_FIRST: tuple[Move, ...] = (
    term_moves.reset_imperfections,
    term_moves.mirror_term,
    term_moves.add_option,
    term_moves.drop_option,
    coupling_moves.add_echoed_coupling,
    term_moves.colour_the_dephasing,
)
# These scan the spectrum of the free precession.
_WITH_A_RAMSEY_SWEEP: tuple[Move, ...] = (
    term_moves.add_term,
    term_moves.retune,
    term_moves.replace_term,
    coupling_moves.rescan_coupling,
    coupling_moves.doubt_hidden_coupling,
    coupling_moves.term_as_coupling,
    coupling_moves.swap_owners,
)
_LAST: tuple[Move, ...] = (
    coupling_moves.toggle_labelled_couplings,
    other_readings_of_one_quadrature,
)
MOVES = (*_FIRST, *_WITH_A_RAMSEY_SWEEP, *_LAST)


def proposals(site: Site) -> Iterator[Model]:
    """Every model that differs from the fit in one term, one frequency or one role."""
    for move in MOVES if site.observations.has_ramsey_sweep else (*_FIRST, *_LAST):
        yield from move(site)

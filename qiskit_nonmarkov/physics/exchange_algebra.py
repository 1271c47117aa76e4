"""The Lindbladian of a qubit, its partners and two-state systems, as a sum of constant matrices.

The state is the flattened density matrix of the qubit and its partners, for each configuration of
the two-state systems. The qubit is the highest bit of a basis state. Excitations are only swapped
or lost, so between pulses an element mixes only with those of its `order`.
"""

from functools import cache, cached_property, lru_cache, reduce
from itertools import groupby

import numpy as np

Elements = tuple[int, ...]

_LOWERING = np.array([[0, 1.0], [0, 0]])
_EXCITED = np.diag([0, 1.0])
_SWITCHING_UP = np.array([[-1.0, 0], [1, 0]])
_SWITCHING_DOWN = np.array([[0, 1.0], [0, -1]])


class Algebra:
    """The elements of the density matrix of a qubit and so many partners.

    Attributes:
        coherence: The elements that add up to the qubit's ρ₀₁, and `population` to its ρ₁₁. The
            first of each has the partners in their ground state.
        order: How many more excitations each element has in its row than in its column.
        qubit_order: The same for the qubit alone.
        mirror: The element with row and column exchanged, which is the conjugate.
        after_pulse: The element with the qubit flipped on both sides.
    """

    def __init__(self, num_partners: int) -> None:
        self._num_sites = 1 + num_partners
        half = 2**num_partners
        size = 2 * half
        rows, columns = np.divmod(np.arange(size**2), size)
        self.coherence = tuple(k * size + k + half for k in range(half))
        self.population = tuple((k + half) * (size + 1) for k in range(half))
        self.order = np.bitwise_count(rows).astype(int) - np.bitwise_count(columns)
        self.qubit_order = rows // half - columns // half
        self.mirror = columns * size + rows
        self.after_pulse = (rows ^ half) * size + (columns ^ half)

    @cached_property
    def pieces(self) -> np.ndarray:
        """The superoperators of the frame, the qubit's two rates, and each partner's three."""
        qubit, *partners = (_on(_LOWERING, k, self._num_sites) for k in range(self._num_sites))
        # A partner's frequency is relative to the qubit's, so the frame turns them all.
        frame = np.sum([site.T @ site for site in (qubit, *partners)], axis=0)
        found = [_commutator(frame), _dissipator(qubit), 2 * _dissipator(qubit.T @ qubit)]
        for partner in partners:
            swap = qubit.T @ partner + partner.T @ qubit
            found += [_commutator(swap), _commutator(partner.T @ partner), _dissipator(partner)]
        return np.array(found)


@cache
def algebra_of(num_partners: int) -> Algebra:
    """The one algebra for that many."""
    return Algebra(num_partners)


@cache
def blocks_between(
    algebra: Algebra, start: Elements, observed: Elements, *, is_pulsed: bool
) -> tuple[Elements, ...]:
    """By their order, the elements through which those at the start reach the observed ones.

    Those of a positive order are left out, as they are the conjugates of others.
    """
    identity = np.eye(len(algebra.order), dtype=bool)
    links = identity | algebra.pieces.any(axis=0)
    if is_pulsed:
        links |= identity[algebra.after_pulse]
    reach = np.linalg.matrix_power(links, len(links))
    sources = [*start, *algebra.mirror[list(start)]]
    is_used = reach[:, sources].any(axis=1) & reach[list(observed)].any(axis=0)
    used = np.flatnonzero(is_used)
    used = np.union1d(used, algebra.mirror[used])
    elements = sorted(used[algebra.order[used] <= 0].tolist(), key=algebra.order.__getitem__)
    return tuple(tuple(block) for _, block in groupby(elements, algebra.order.__getitem__))


@lru_cache(maxsize=16)
def generator_basis(algebra: Algebra, block: Elements, num_systems: int) -> np.ndarray:
    """The matrices whose weighted sum is the generator of a block in all configurations.

    They belong to the `pieces`, to a shift of the qubit alone, and to each system's splitting and
    its rates up and down. The first system is the highest bit of a configuration.
    """
    own = algebra.pieces[np.ix_(range(len(algebra.pieces)), block, block)]
    shift = np.diag(-1j * algebra.qubit_order[list(block)])
    basis = [np.kron(piece, np.eye(2**num_systems)) for piece in (*own, shift)]
    for k in range(num_systems):
        basis.append(np.kron(shift, _on(_EXCITED, k, num_systems)))
        for switching in (_SWITCHING_UP, _SWITCHING_DOWN):
            basis.append(np.kron(np.eye(len(block)), _on(switching, k, num_systems)))
    return np.array(basis)


def _on(matrix: np.ndarray, site: int, num_sites: int) -> np.ndarray:
    return reduce(np.kron, [matrix if k == site else np.eye(2) for k in range(num_sites)])


def _commutator(operator: np.ndarray) -> np.ndarray:
    identity = np.eye(len(operator))
    return -1j * (np.kron(operator, identity) - np.kron(identity, operator.T))


def _dissipator(jump: np.ndarray) -> np.ndarray:
    identity = np.eye(len(jump))
    loss = jump.T @ jump / 2
    return np.kron(jump, jump) - np.kron(loss, identity) - np.kron(identity, loss)

"""Idles during which the neighbours are read out."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations, pairwise, product
from typing import Any

import numpy as np
from qiskit.providers import BackendV2
from qiskit_experiments.framework import Options

from qiskit_nonmarkov.backend.instructions import MEASURE, kind_of
from qiskit_nonmarkov.backend.listing import Edge, Grid, colour_classes, edges_of, how_to_list_more
from qiskit_nonmarkov.backend.validation import checked_qubits
from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.common.phrases import named
from qiskit_nonmarkov.data.pulse_names import FREE, MAX_PULSES, WAIT, Repeat
from qiskit_nonmarkov.experiments.base import IdleExperiment, Sweep, Template
from qiskit_nonmarkov.experiments.planner import Neighbourhood, Plan
from qiskit_nonmarkov.framework.analyses import GROUPS, ReadoutIdleAnalysis
from qiskit_nonmarkov.inference.readout_effects import ECHOES
from qiskit_nonmarkov.runs.surroundings import METADATA_KEY

# In seconds, where a readout is listed as instant or there is no backend.
_NOMINAL_READOUT = 1e-6
# The longest idle as a share of T2, which leaves most of the coherence also without an echo.
_LONGEST_IDLE = 0.17
# Fewer readouts would measure too little, and more would let a strong effect erase the signal.
_MOST_READOUTS = 16, 48
# The numbers of readouts are these powers of the largest. Each step is too small to alias.
_LADDER = np.array([0, 0.43, 0.72, 1])
# Up to so many named qubits are taken as one readout line, and each is told from the others.
_ONE_LINE = 8

# The idle qubits of one round, each with the qubits that are read beside it.
_Round = dict[int, list[int]]


class ReadoutIdleExperiment(IdleExperiment):
    """Measure what the readout of its neighbours does to each idle qubit.

    A Ramsey across n readouts is compared with one across delays of equal length. Their ratio is
    (λ·exp(iφ))ⁿ, whatever the qubit's detuning, decay and ZZ. The neighbours are read in both of
    their states. Further circuits add an echo to each readout, count the flips, or read one
    neighbour at a time. All qubits run in parallel, except that neighbours take turns.

    The results are ``readout_phase`` φ, ``readout_dephasing`` (1 − λ)/2 and ``readout_flip``.

    Args:
        physical_qubits: The idle qubits. The attribute of that name also lists, after them, those
            that are only read.
        backend: The backend to run on, and the source of the neighbours.
        experiment_options: Those of every experiment, and the following. ``delays`` are rounded to
            whole numbers of readouts, and a single readout is always among them.

    Keyword Args:
        read_qubits: The qubits to read in place of the neighbours, such as those of a readout line.
        instruction: The measurement, by default ``"measure_2"`` if the backend has it on all the
            qubits that are read, and otherwise ``"measure"``.
        edges: The pairs of neighbours, in place of the backend's. With neither, they form a chain.

    >>> from qiskit_nonmarkov import IdleNoiseSimulator
    >>> effects = {(0, 1): {"phase": 0.3}}
    >>> backend = IdleNoiseSimulator(2, f_zz={(0, 1): 5e4}, readout_effects=effects, seed=1)
    >>> data = ReadoutIdleExperiment([0]).run(backend)
    >>> round(data.analysis_results("readout_phase", dataframe=True).value.item().n, 2)
    0.3
    """

    _MAX_QUBITS = None
    _MIN_DELAYS = 1
    _NUM_DELAYS = len(_LADDER)
    _ANALYSIS = ReadoutIdleAnalysis

    def __init__(
        self,
        physical_qubits: Sequence[int],
        backend: BackendV2 | None = None,
        **experiment_options: Any,
    ) -> None:
        super().__init__(physical_qubits, backend=backend, **experiment_options)

    @classmethod
    def _default_experiment_options(cls) -> Options:
        options = super()._default_experiment_options()
        options.update_options(read_qubits=None, instruction=None, edges=None)
        return options

    @property
    def physical_qubits(self) -> tuple[int, ...]:
        """The idle qubits, and then those that are only read."""
        return (*self._mains(), *sorted(self._sources().difference(self._mains())))

    @property
    def num_qubits(self) -> int:
        """The number of `physical_qubits`."""
        return len(self.physical_qubits)

    def _mains(self) -> Sequence[int]:
        return super().physical_qubits

    def _edges(self) -> list[Edge]:
        """Those that have an idle qubit at one end or both."""
        idle = self._mains()
        pairs = self.experiment_options.edges
        if pairs is None and self.backend is None:
            pairs = pairwise(idle)
        elif pairs is None:
            pairs = filter(self._listing.unusable.isdisjoint, self._listing.f_zz)
        checked = (checked_qubits(pair, 2, 2, "Each of the edges") for pair in pairs)
        return sorted(edge for edge in edges_of(checked) if not set(edge).isdisjoint(idle))

    def _rounds(self) -> list[_Round]:
        idle = self._mains()
        edges = self._edges()
        named = self.experiment_options.read_qubits
        if named is None:
            around = defaultdict(list)
            for first, second in edges:
                around[first].append(second)
                around[second].append(first)
            return [
                {q: sorted(around[q]) for q in colour} for colour in colour_classes(idle, edges)
            ]
        named = sorted(checked_qubits(named, 1, None, "read_qubits"))
        both = [qubit for qubit in idle if qubit in named]
        rivals = list(combinations(named, 2)) if len(named) <= _ONE_LINE else edges
        classes = colour_classes([q for q in idle if q not in named], edges) + colour_classes(
            both, rivals
        )
        return [
            {qubit: [q for q in named if q not in colour] for qubit in colour} for colour in classes
        ]

    def _sources(self) -> set[int]:
        """The qubits that any round reads."""
        return {
            qubit
            for of_round in self._rounds()
            for sources in of_round.values()
            for qubit in sources
        }

    def _instruction(self) -> tuple[str, float]:
        """The measurement, and the time on the grid in which each qubit that is read is done."""
        name = self.experiment_options.instruction
        if name is not None and not (isinstance(name, str) and kind_of(name) == MEASURE):
            raise InputError(
                f"instruction must be 'measure' or one like 'measure_2', got {name!r}."
            )
        if self.backend is None:
            return name or MEASURE, _NOMINAL_READOUT
        read = self._sources()
        target = self.backend.target
        grid = Grid.of(self.backend)
        for candidate in [name] if name else ["measure_2", MEASURE]:
            listed = [target.get(candidate, {}).get((qubit,)) for qubit in read]
            if all(getattr(entry, "duration", None) is not None for entry in listed):
                longest = max((entry.duration for entry in listed), default=0.0)
                return candidate, grid.covering(longest or _NOMINAL_READOUT)
        raise InputError(
            f"{self.backend.name} lists no duration of {candidate} on the qubits to be read, so "
            f"no delay can be made as long.{how_to_list_more(target)}"
        )

    def _plan(self) -> Plan:
        if (given := self.experiment_options.delays) is not None:
            return Plan.of(np.array(given))
        seconds = self._instruction()[1]
        t2 = np.median([Neighbourhood.of(self._listing, q, ()).t2 for q in self._mains()])
        return Plan.of(seconds * np.clip(_LONGEST_IDLE * t2 / seconds, *_MOST_READOUTS) ** _LADDER)

    def _sweeps(self, plan: Plan) -> list[Sweep]:
        name, seconds = self._instruction()
        qubits = self.physical_qubits
        counts = sorted({1, *(max(round(delay / seconds), 1) for delay in plan.free.tolist())})
        if 2 * counts[-1] > MAX_PULSES:
            raise InputError(f"delays may hold {MAX_PULSES // 2} readouts, got {counts[-1]}.")
        rounds = [of_round for of_round in self._rounds() if any(of_round.values())]
        if not rounds and self.backend is not None:
            raise InputError(
                f"There is no neighbour to read beside {named('qubit', self._mains())}. "
                "Give the qubits to read, as read_qubits or --read-qubits."
            )
        edges = self._edges()
        sweeps = []
        for count in counts:
            circuits = (_Circuits(of_round, qubits, Repeat(name, count)) for of_round in rounds)
            templates = [
                template for part in circuits for template in part.templates(counts, edges)
            ]
            sweeps.append(Sweep(np.array([count * seconds]), templates))
        return sweeps

    def _on_grid(self, sweep: Sweep) -> Sweep:
        return sweep

    def _sentinels(self, templates: list[Template]) -> list[Template]:
        """Each circuit has its reference beside it, and a drift moves both alike."""
        return []

    def _metadata(self) -> dict[str, Any]:
        metadata = super()._metadata()
        groups = {
            qubit: sources for of_round in self._rounds() for qubit, sources in of_round.items()
        }
        metadata[METADATA_KEY][GROUPS] = [[qubit, *groups[qubit]] for qubit in self._mains()]
        return metadata


class _Circuits:
    """Those of one round with one number of readouts."""

    def __init__(self, groups: _Round, qubits: Sequence[int], readouts: Repeat) -> None:
        self._groups, self._qubits, self._readouts = groups, qubits, readouts
        self._sources = {qubit for sources in groups.values() for qubit in sources}

    def templates(self, counts: list[int], edges: list[Edge]) -> Iterator[Template]:
        count = self._readouts.times
        with_and_without = (self._sources, set[int]())
        # The longest idle measures best, and so runs twice.
        for _ in range(2 if count == counts[-1] else 1):
            for state, basis, read in product(("Zp", "Zm"), "XY", with_and_without):
                yield self._template("Xp", basis, read, state=state)
        if count in counts[-2:]:
            for prep, read in product(("Zp", "Zm"), with_and_without):
                yield self._template(prep, "Z", read)
        if count in (1, counts[-2:][0]):
            for family, basis, read in product(ECHOES, "XY", with_and_without):
                yield self._template("Xp", basis, read, pulses=f"{family}{2 * count}")
            for basis, part in product("XY", self._parts(edges)):
                yield self._template("Xp", basis, set(part))

    def _parts(self, edges: list[Edge]) -> list[list[int]]:
        """Sets of the qubits that are read, with at most one near source of each idle qubit."""
        rivals: list[tuple[int, int]] = []
        for qubit, sources in self._groups.items():
            if len(sources) > _ONE_LINE:
                sources = [q for q in sources if (min(q, qubit), max(q, qubit)) in edges]
            rivals += combinations(sources, 2)
        return colour_classes(sorted(self._sources), rivals) if rivals else []

    def _template(
        self, prep: str, basis: str, read: set[int], state: str = "Zp", pulses: str = FREE
    ) -> Template:
        roles = dict.fromkeys(self._qubits, ("Zp", "Z", FREE))
        roles |= dict.fromkeys(self._groups, (prep, basis, pulses))
        roles |= dict.fromkeys(self._sources, (state, "Z", str(self._readouts._replace(name=WAIT))))
        roles |= dict.fromkeys(read, (state, "Z", str(self._readouts)))
        preps, bases, names = zip(*roles.values(), strict=True)
        return Template(preps, "".join(bases), names)

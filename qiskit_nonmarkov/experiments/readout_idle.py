"""`ReadoutIdleExperiment`: the phase and the errors that a readout gives to idle qubits.

A *source* is a qubit that is read out while another one idles. A *round* is a set of idle qubits
that are probed in the same circuits, each with its sources.
"""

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

# The duration of a readout in seconds, if it is listed as instant or there is no backend.
_NOMINAL_READOUT = 1e-6
# The longest idle as a share of T2, which leaves most of the coherence also without an echo.
_LONGEST_IDLE = 0.17
# The bounds on the largest number of readouts in one idle. Fewer would measure too little, and more
# would let a strong effect erase the signal.
_MOST_READOUTS = 16, 48
# The numbers of readouts are these powers of the largest number. A single readout fixes the phase
# within ±π, and each further step is small enough that the phase cannot alias.
_LADDER = np.array([0, 0.43, 0.72, 1])
# Up to this many `read_qubits` are taken to share one readout line. Any of them may then disturb
# any other, so the effect of each is measured separately.
_ONE_LINE = 8

# The idle qubits of one round, each with the qubits that are read beside it.
_Round = dict[int, list[int]]


class ReadoutIdleExperiment(IdleExperiment):
    r"""Measure what the readout of its neighbours does to each idle qubit.

    The photons of a readout shift and dephase nearby qubits, which matters in error correction and
    dynamic circuits. A Ramsey experiment across :math:`n` readouts of the neighbours is compared
    with one across delays of equal length. The number :math:`n` runs from 1 up to between 16 and
    48, as T2 allows.

    The neighbours are read in both of their states. Further circuits add an echo to each readout,
    count the bit flips, or read one neighbour at a time. All qubits run in parallel, except that
    neighbours take turns. So on a whole chip about half of all qubits are read at once, and the
    effect of a distant qubit on the same readout line is counted among the neighbours'.

    .. rubric:: Fit model

    Detuning, decay and ZZ cancel in the ratio of the coherences
    :math:`c = \langle X \rangle + i \langle Y \rangle` with and without readouts:

    .. math::

        \frac{c_\text{read}(n)}{c_\text{unread}(n)} = \left( \lambda e^{i\varphi} \right)^n.

    The bit flips come from the same ratio for the contrast between :math:`|0\rangle` and
    :math:`|1\rangle`.

    .. rubric:: Results

    Each is the effect of one readout of all the qubit's neighbours.

    - ``readout_phase``: the angle :math:`\varphi` in radians. The readout acts as ``rz`` of it.
    - ``readout_dephasing``: the chance of a phase flip, :math:`(1 - \lambda)/2`.
    - ``readout_flip``: the chance of a bit flip.
    - The artifact ``readout_curves``: the measured ratios.

    Args:
        physical_qubits: The idle qubits. The attribute of that name also lists, after them, the
            qubits that are only read.
        backend: The backend to run on. It can also be given to ``run``. It is the source of the
            neighbours.
        experiment_options: The keyword arguments below, and those of any Qiskit experiment.

    Keyword Args:
        read_qubits: The qubits to read in place of the neighbours, such as those of a readout line.
        instruction: The measurement, by default ``"measure_2"`` if the backend has it on all the
            qubits that are read, and otherwise ``"measure"``.
        edges: The pairs of neighbours, in place of the backend's. With neither, the qubits form a
            chain.
        delays: The durations of the idles, in seconds. By default they are planned from what the
            backend lists. They are rounded to whole numbers of readouts, and a single readout is
            always among them.
        budget: The device time to fill, in seconds. By default 60.
        calibrate_readout: Whether to add circuits that calibrate the readout. By default True.

    Raises:
        InputError: If the qubits, the delays or an option are invalid, there is no qubit to read,
            or the backend lists no duration of the measurement.

    Examples:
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
        """The idle qubits, followed by the qubits that are only read."""
        return (*self._mains(), *sorted(self._sources().difference(self._mains())))

    @property
    def num_qubits(self) -> int:
        """The number of qubits, idle or read."""
        return len(self.physical_qubits)

    def _mains(self) -> Sequence[int]:
        """Return the idle qubits, as the constructor was given them."""
        return super().physical_qubits

    def _edges(self) -> list[Edge]:
        """Return the pairs of neighbours that include an idle qubit.

        The backend's pairs with a faulty qubit are left out.
        """
        idle = self._mains()
        pairs = self.experiment_options.edges
        if pairs is None and self.backend is None:
            pairs = pairwise(idle)
        elif pairs is None:
            pairs = filter(self._listing.unusable.isdisjoint, self._listing.f_zz)
        checked = (checked_qubits(pair, 2, 2, "Each of the edges") for pair in pairs)
        return sorted(edge for edge in edges_of(checked) if not set(edge).isdisjoint(idle))

    def _rounds(self) -> list[_Round]:
        """Split the idle qubits into rounds, and give each qubit its sources.

        A qubit cannot idle while it is read. By default the sources are the neighbours, so
        neighbours go into different rounds. With the option ``read_qubits``, a round reads all of
        those qubits that do not idle in it. Qubits that are both idle and to be read then get one
        round each if they may share a readout line (see `_ONE_LINE`), and are otherwise only kept
        apart from their neighbours.
        """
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
        """Return the qubits that are read during the idle of any round."""
        return {
            qubit
            for of_round in self._rounds()
            for sources in of_round.values()
            for qubit in sources
        }

    def _instruction(self) -> tuple[str, float]:
        """Choose the measurement instruction that runs during the idles.

        Returns:
            Its name, and its duration in seconds on the slowest source, rounded up to the time
            grid.

        Raises:
            InputError: If the option names no measurement, or the backend lists no duration for it.
                The reference circuits need a delay of the same length.
        """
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
        """Return the user's delays, or four that span from one readout to as many as T2 allows."""
        if (given := self.experiment_options.delays) is not None:
            return Plan.of(np.array(given))
        seconds = self._instruction()[1]
        t2 = np.median([Neighbourhood.of(self._listing, q, ()).t2 for q in self._mains()])
        return Plan.of(seconds * np.clip(_LONGEST_IDLE * t2 / seconds, *_MOST_READOUTS) ** _LADDER)

    def _sweeps(self, plan: Plan) -> list[Sweep]:
        """Return one sweep, of a single delay, for each number of readouts."""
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
        """Leave the delays as they are: they are multiples of a duration that is on the grid."""
        return sweep

    def _drift_probes(self, templates: list[Template]) -> list[Template]:
        """Repeat nothing: each circuit runs beside its reference, and drift moves both alike."""
        return []

    def _metadata(self) -> dict[str, Any]:
        metadata = super()._metadata()
        groups = {
            qubit: sources for of_round in self._rounds() for qubit, sources in of_round.items()
        }
        metadata[METADATA_KEY][GROUPS] = [[qubit, *groups[qubit]] for qubit in self._mains()]
        return metadata


class _Circuits:
    """The circuits of one round with one number of readouts.

    Args:
        groups: The round's idle qubits, each with its sources.
        qubits: All qubits of the experiment, in the order of the circuits' wires.
        readouts: The measurement instruction, and how often it runs in one idle.
    """

    def __init__(self, groups: _Round, qubits: Sequence[int], readouts: Repeat) -> None:
        self._groups, self._qubits, self._readouts = groups, qubits, readouts
        self._sources = {qubit for sources in groups.values() for qubit in sources}

    def templates(self, counts: list[int], edges: list[Edge]) -> Iterator[Template]:
        """Yield the circuits with readouts, and their references with delays instead.

        The Ramsey circuits run at every number of readouts, with the sources in |0⟩ and in |1⟩. The
        circuits for bit flips run at the two largest numbers. The echoes, and the circuits that
        read only some sources, run at one readout and at the second largest number.

        Args:
            counts: All numbers of readouts in the experiment, in ascending order.
            edges: The pairs of neighbours.
        """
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
        """Split the sources into sets that hold at most one source of each idle qubit.

        Reading one set at a time gives each source's share of the phase. Of an idle qubit with more
        than `_ONE_LINE` sources, only the neighbours are told apart. The result is empty if there
        is nothing to tell apart.
        """
        rivals: list[tuple[int, int]] = []
        for qubit, sources in self._groups.items():
            if len(sources) > _ONE_LINE:
                sources = [q for q in sources if (min(q, qubit), max(q, qubit)) in edges]
            rivals += combinations(sources, 2)
        return colour_classes(sorted(self._sources), rivals) if rivals else []

    def _template(
        self, prep: str, basis: str, read: set[int], state: str = "Zp", pulses: str = FREE
    ) -> Template:
        """Return one circuit of the round. Qubits with no role in it rest in |0⟩.

        Args:
            prep: The preparation of the idle qubits.
            basis: The basis in which the idle qubits are read at the end.
            read: The sources that are read during the idle. The other sources wait as long.
            state: The preparation of all sources.
            pulses: The name of the idle qubits' pulse sequence.
        """
        roles = dict.fromkeys(self._qubits, ("Zp", "Z", FREE))
        roles |= dict.fromkeys(self._groups, (prep, basis, pulses))
        roles |= dict.fromkeys(self._sources, (state, "Z", str(self._readouts._replace(name=WAIT))))
        roles |= dict.fromkeys(read, (state, "Z", str(self._readouts)))
        preps, bases, names = zip(*roles.values(), strict=True)
        return Template(preps, "".join(bases), names)

"""`DeviceSurvey`: every qubit and coupling of a device, in a few rounds of circuits."""

from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from qiskit.providers import BackendV2
from qiskit_experiments.framework import Options

from qiskit_nonmarkov.backend.listing import Listing, colour_classes
from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.data.dataset import MAX_JOINT_QUBITS, Setting
from qiskit_nonmarkov.data.pulse_names import FREE, HAHN_ECHO
from qiskit_nonmarkov.experiments.base import (
    FIT_DRIFT_PROBE_QUANTILES,
    Delays,
    IdleExperiment,
    Sweep,
    Template,
)
from qiskit_nonmarkov.experiments.planner import Neighbourhood, Plan, coupling_outlook
from qiskit_nonmarkov.framework.analyses import SurveyAnalysis
from qiskit_nonmarkov.inference.model.observations import MIN_DELAYS
from qiskit_nonmarkov.inference.witnesses.distant_zz import next_nearest_pairs
from qiskit_nonmarkov.runs.surroundings import METADATA_KEY

Edges = tuple[tuple[int, int], ...]


class DeviceSurvey(IdleExperiment):
    r"""Measure every qubit and every ZZ coupling of a device at once.

    The coupling graph is coloured so that no neighbours share a colour. In each round all qubits
    idle in a superposition; the qubits of one colour are read in X and Y, and the rest in Z.
    Heavy-hex and square lattices take two rounds, which see each edge from both ends.

    With planned delays, the survey adds echoes. It also probes the ZZ between next-nearest qubits,
    which share a colour, and fits each such coupling that it finds. With your own delays it cannot
    see that ZZ, which then shifts the detunings and shortens T2*.

    .. rubric:: Fit model

    Each qubit is fitted as the main qubit of a `SpectatorZZCharacterization`, with its neighbours
    :math:`q` as spectators. The core of that model is equation 53 of the paper,

    .. math::

        \xi_2(t) = e^{(i\omega_0 - \Gamma_0) t} \prod_q \Phi_q(t), \qquad
        \Phi_q(t) \approx e^{-\Gamma_q t/2} \cos(\pi f_{zz} t),

    where the approximation holds for a coupling that is much faster than the neighbour's relaxation
    rate :math:`\Gamma_q`. Each coupling is then combined from the fits at its two ends.

    .. rubric:: Results

    - For each qubit, the results of `SpectatorZZCharacterization`. The verdicts allow for the
      number of qubits that are tested.
    - For each edge, one ``f_zz`` in Hz and one ``J_0q`` in rad/s.
    - ``next_nearest_f_zz`` in Hz, for each next-nearest coupling that was found.

    Args:
        physical_qubits: The qubits to measure. By default, every qubit that the backend does not
            mark as faulty.
        delays: The durations of the idles, in seconds. By default they are planned from what the
            backend lists. Without a backend, they are 50 irregular ones up to 120 µs.
        backend: The backend to run on. It can also be given to ``run``. It is the source of the
            edges.
        experiment_options: The keyword arguments below, and those of any Qiskit experiment.

    Keyword Args:
        edges: The pairs of neighbours, in place of the backend's coupling map. With neither,
            ``circuits`` shows the qubits as a chain.
        budget: The device time to fill, in seconds. By default 60.
        calibrate_readout: Whether to add circuits that calibrate the readout. By default True.
        monitor_drift: Whether to repeat a few circuits at the start and the end of the run, to
            reveal drift. By default True.

    Raises:
        InputError: If there are neither qubits nor a backend; if the qubits, the delays or an
            option are invalid; or if a qubit is marked as faulty or has more than 11 neighbours.

    Examples:
        >>> len(DeviceSurvey(range(4), edges=[(0, 1), (1, 2), (2, 3), (3, 0)]).circuits())
        247
    """

    _MAX_QUBITS = None
    _MIN_DELAYS = MIN_DELAYS
    _NUM_DELAYS = 50
    _FITS_RELAXATION = True
    _DRIFT_PROBE_QUANTILES = FIT_DRIFT_PROBE_QUANTILES
    _ANALYSIS = SurveyAnalysis

    def __init__(
        self,
        physical_qubits: Sequence[int] | None = None,
        delays: Delays = None,
        backend: BackendV2 | None = None,
        **experiment_options: Any,
    ) -> None:
        if physical_qubits is None:
            if backend is None:
                raise InputError(
                    "DeviceSurvey needs physical_qubits, or a backend to take them from."
                )
            physical_qubits = Listing.of(backend).usable
        super().__init__(physical_qubits, delays, backend, **experiment_options)

    @classmethod
    def _default_experiment_options(cls) -> Options:
        options = super()._default_experiment_options()
        options.update_options(edges=None)
        return options

    def _sweeps(self, plan: Plan) -> list[Sweep]:
        """Return the Ramsey, all-qubit echo, Hahn echo, relaxation and next-nearest ZZ sweeps."""
        rounds = _rounds(self.physical_qubits, self._edges())
        size = self.num_qubits
        echoed = [template._replace(pulses=(HAHN_ECHO,) * size) for template in rounds]
        excited = [Template(("Zm",) * size, "Z" * size)] * (2 if self._is_planned else 1)
        alone = [_hahn_echo(template.basis) for template in rounds if "X" in template.basis]
        return [
            Sweep(plan.free, rounds),
            Sweep(plan.echo, echoed),
            Sweep(plan.hahn, alone),
            Sweep(plan.relaxation, excited),
            Sweep(_probe_delays(plan.hahn), _distant_probes(self.physical_qubits, self._edges())),
        ]

    def _mains(self) -> Sequence[int]:
        return self.physical_qubits

    def _neighbourhood(self) -> Neighbourhood:
        """Return the typical qubit of the survey, since all qubits share their delays."""
        around: dict[int, list[int]] = {qubit: [] for qubit in self.physical_qubits}
        for first, second in self._edges():
            around[first].append(second)
            around[second].append(first)
        return Neighbourhood.typical([Neighbourhood.of(self._listing, *e) for e in around.items()])

    def _outlook(self, settings: list[Setting]) -> list[str]:
        """Return a note if the typical coupling is too weak. Both ends of an edge measure it."""
        return coupling_outlook(self._neighbourhood(), settings, 2 * self._shots())

    def _drift_probes(self, templates: list[Template]) -> list[Template]:
        """Repeat the Ramsey circuits of every round, so that each qubit's drift is seen."""
        return templates

    def _metadata(self) -> dict[str, Any]:
        metadata = super()._metadata()
        metadata[METADATA_KEY]["edges"] = [list(edge) for edge in self._edges()]
        return metadata

    def _edges(self) -> Edges:
        """Return the pairs of neighbours among the surveyed qubits, sorted and each once."""
        qubits = set(self.physical_qubits)
        pairs = self.experiment_options.edges
        if pairs is None:
            pairs = [pair for pair in self._backend_pairs() if qubits.issuperset(pair)]
        for pair in pairs:
            if np.shape(pair) != (2,) or len(set(pair) & qubits) != 2:
                raise InputError(f"edges must be pairs of different physical_qubits, got {pair!r}.")
        return tuple(sorted({(int(min(pair)), int(max(pair))) for pair in pairs}))

    def _backend_pairs(self) -> list[tuple[int, int]]:
        """Return the backend's pairs of neighbours, or a chain if there is no backend.

        A pair whose gate is disabled is still coupled, so it is included.
        """
        if self.backend is None:
            return list(zip(self.physical_qubits, self.physical_qubits[1:], strict=False))
        if self.backend.coupling_map is not None:
            return list(self._listing.f_zz)
        if any(getattr(op, "num_qubits", 0) == 2 for op in self.backend.operations):
            raise InputError(f"{self.backend.name} has no coupling map: give the option edges.")
        return []


def _hahn_echo(basis: str) -> Template:
    """Return a Hahn echo on the qubits that `basis` reads in X. The others rest in |0⟩."""
    prep = tuple("Xp" if axis == "X" else "Zp" for axis in basis)
    return Template(prep, basis, tuple(HAHN_ECHO if axis == "X" else FREE for axis in basis))


def _probe_delays(hahn: np.ndarray) -> np.ndarray:
    """Choose three of the Hahn echo's delays for the probes of next-nearest ZZ.

    A short one guards against aliasing, and two lie near the delay that tells most. If the run has
    no echoes, the result is empty.
    """
    return hahn[[1, 2, len(hahn) // 2]] if len(hahn) else hahn


@lru_cache(maxsize=4)
def _distant_probes(qubits: tuple[int, ...], edges: Edges) -> list[Template]:
    """Return the circuits that reveal ZZ between next-nearest qubits.

    Such qubits share a colour, so the usual rounds never read one in Z while they read the other's
    phase. An echo on a whole colour keeps the ZZ within that colour and removes all other phases.
    So each colour is split again, into parts without next-nearest pairs. In one circuit for each
    part, the part is read in Y and all other qubits in Z, and a coupling correlates the two
    readings.
    """
    templates = []
    distant = next_nearest_pairs(edges)
    for colour in colour_classes(qubits, edges):
        echo = _hahn_echo("".join("X" if qubit in colour else "Z" for qubit in qubits))
        pairs = list(filter(set(colour).issuperset, distant))
        for part in map(set, colour_classes(colour, pairs)) if pairs else ():
            basis = "".join("Y" if qubit in part else "Z" for qubit in qubits)
            templates.append(echo._replace(basis=basis))
    return templates


@lru_cache(maxsize=4)
def _rounds(qubits: tuple[int, ...], edges: Edges) -> list[Template]:
    """Return two circuits for each colour, which read it in X or in Y and all other qubits in Z.

    All qubits start in |+⟩.

    Raises:
        InputError: If a qubit has too many neighbours to be fitted together with them.
    """
    degrees = Counter(qubit for edge in edges for qubit in edge)
    if crowded := [qubit for qubit in qubits if degrees[qubit] >= MAX_JOINT_QUBITS]:
        raise InputError(
            f"Qubit {crowded[0]} has more than {MAX_JOINT_QUBITS - 1} neighbours. "
            "Give the couplings that matter in the option edges."
        )
    bases = [
        "".join(axis if qubit in mains else "Z" for qubit in qubits)
        for mains in map(set, colour_classes(qubits, edges))
        for axis in "XY"
    ]
    return [Template(("Xp",) * len(qubits), basis) for basis in bases]

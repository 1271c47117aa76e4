"""Record what an experiment's counts do not tell: its options, and what ran beside it.

A stock sweep can be read only with its applied detuning and its number of echoes. And a neighbour
that another experiment drives at the same time shifts the qubit through ZZ, which can pass for
noise of the qubit's own. Only the outermost run of a composite knows these things, so they are
written from there into the metadata of each experiment.

An echo does not remove the ZZ of a neighbour that is pulsed or decays meanwhile, so the echo time
is put in doubt too. `calibrated_target` therefore writes only the T1 of such a qubit.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from qiskit_experiments.framework import ExperimentData, ParallelExperiment

from qiskit_nonmarkov.backend.listing import Listing
from qiskit_nonmarkov.data.caveats import CAVEATS, ECHOES, PHASE, Caveat, caveat
from qiskit_nonmarkov.readers.circuit_results import STOCK_TYPES
from qiskit_nonmarkov.results.reasons import Why
from qiskit_nonmarkov.runs.private import parent_in_analysis

# The key of this package's entry in an experiment's metadata.
METADATA_KEY = "nonmarkov"
# The key, in that entry, of the main qubit's neighbours that other experiments used at the same
# time.
_ACTIVE_NEIGHBOURS = "active_neighbours"
# The experiments for which active neighbours are not noted. A neighbour shifts the qubit's
# frequency, which T1 does not see, and the other three have no single main qubit.
_UNAFFECTED = ("T1", "DeviceSurvey", "NoiseSpectroscopy", "ReadoutIdleExperiment")


class _Component(NamedTuple):
    """A run, or one experiment within a composite.

    Attributes:
        metadata: Its metadata, and no copy of them.
        kind: Its experiment type.
        experiment: The experiment object, or None if the run was loaded.
        beside: The qubits of the experiments that run in parallel with it.
    """

    metadata: dict[str, Any]
    kind: str
    experiment: Any
    beside: frozenset[int] = frozenset()


def note_surroundings(data: ExperimentData, metadata: dict[str, Any] | None = None) -> None:
    """Write each experiment's stock options, active neighbours and caveats into its metadata.

    If the run is a child that a composite is analysing, they are taken from its parent.

    Args:
        data: The run.
        metadata: The dictionary to write into, if not the run's own metadata.
    """
    metadata = data.metadata if metadata is None else metadata
    if found := parent_in_analysis(data):
        parent, index = found
        note_surroundings(parent)
        if components := parent.metadata.get("component_metadata"):
            metadata.update(components[index])
    listing = None
    for component in _leaves(_Component(metadata, data.experiment_type, data.experiment)):
        if component.kind not in STOCK_TYPES and METADATA_KEY not in component.metadata:
            continue
        ours = component.metadata.setdefault(METADATA_KEY, {})
        if component.kind in STOCK_TYPES:
            _note_options(ours, component)
        if (
            component.beside
            and component.kind not in _UNAFFECTED
            and _ACTIVE_NEIGHBOURS not in ours
        ):
            listing = listing or Listing.of(data.backend)
            ours[_ACTIVE_NEIGHBOURS] = _active_neighbours(component, listing)
        if component.kind in STOCK_TYPES or _ACTIVE_NEIGHBOURS in ours:
            ours[CAVEATS] = list(map(list, _caveats(ours, component.kind)))


def _leaves(run: _Component) -> Iterator[_Component]:
    """Yield the single experiments of a run, each with the qubits that are used beside it."""
    if "component_metadata" not in run.metadata:
        yield run
        return
    is_parallel = isinstance(run.experiment, ParallelExperiment) or run.kind == "ParallelExperiment"
    kinds = run.metadata.get("component_types")
    for k, metadata in enumerate(run.metadata["component_metadata"]):
        beside = run.beside
        if is_parallel:
            beside |= set(run.metadata["physical_qubits"]) - set(metadata["physical_qubits"])
        experiment = run.experiment and run.experiment.component_experiment(k)
        yield from _leaves(_Component(metadata, kinds[k] if kinds else "", experiment, beside))


def _note_options(ours: dict[str, Any], stock: _Component) -> None:
    """Note a stock experiment's applied detuning (``osc_freq``, in Hz) and its number of echoes.

    A loaded run has no experiment object, and keeps what was noted before it was saved. A Ramsey
    whose detuning is still not known is marked as such.
    """
    options = {
        **stock.metadata,
        **(stock.experiment.experiment_options if stock.experiment else {}),
    }
    if hasattr(stock.experiment, "frequency"):
        options["osc_freq"] = stock.experiment.frequency()
    known = ours.setdefault("stock", {})
    known |= {name: options[name] for name in ("osc_freq", "num_echoes") if name in options}
    ours["detuning_is_unknown"] = stock.kind.endswith(("XY", "Ramsey")) and "osc_freq" not in known


def _active_neighbours(component: _Component, listing: Listing) -> list[int]:
    """Return the main qubit's neighbours that other experiments used at the same time.

    A run that has lost its backend has no coupling map, so every qubit beside it then counts.
    """
    if not listing.num_qubits:
        return sorted(component.beside)
    main = component.metadata["physical_qubits"][0]
    return [qubit for qubit in listing.neighbours(main) if qubit in component.beside]


def _caveats(ours: Mapping[str, Any], kind: str) -> Iterator[Caveat]:
    """Yield the doubts that follow from active neighbours, or from an unknown number of echoes."""
    if active := ours.get(_ACTIVE_NEIGHBOURS):
        yield caveat(Why.NEIGHBOURS_WERE_ACTIVE, PHASE, qubits=active)
    if kind == "T2Hahn" and "num_echoes" not in ours["stock"]:
        yield caveat(Why.ECHOES_UNKNOWN, ECHOES)

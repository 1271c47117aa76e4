"""What an experiment's counts do not tell: its options, and what ran beside it.

Both are known only at the top of a run, and are written into each experiment's metadata from there.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from qiskit_experiments.framework import ExperimentData, ParallelExperiment

from qiskit_nonmarkov.backend.listing import Listing
from qiskit_nonmarkov.data.caveats import CAVEATS, ECHOES, PHASE, Caveat, caveat
from qiskit_nonmarkov.readers.circuit_results import STOCK_TYPES
from qiskit_nonmarkov.results.reasons import Why
from qiskit_nonmarkov.runs.private import parent_in_analysis

# The key of our part of an experiment's metadata.
METADATA_KEY = "nonmarkov"
# In that part, the main qubit's neighbours that other experiments used at the same time.
_ACTIVE_NEIGHBOURS = "active_neighbours"
# A neighbour shifts the qubit's frequency, which T1 does not see. The others have no main qubit.
_UNAFFECTED = ("T1", "DeviceSurvey", "NoiseSpectroscopy", "ReadoutIdleExperiment")


class _Component(NamedTuple):
    """One experiment of a run, with the qubits of those that run in parallel with it."""

    metadata: dict[str, Any]
    kind: str
    experiment: Any
    beside: frozenset[int] = frozenset()


def note_surroundings(data: ExperimentData, metadata: dict[str, Any] | None = None) -> None:
    """Write them into the run's metadata, or into a copy of it. A child gets its parent's."""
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
    """A loaded run has no experiment, and keeps what was noted before it was saved."""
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
    """Any qubit may be a neighbour if the run has lost its backend."""
    if not listing.num_qubits:
        return sorted(component.beside)
    main = component.metadata["physical_qubits"][0]
    return [qubit for qubit in listing.neighbours(main) if qubit in component.beside]


def _caveats(ours: Mapping[str, Any], kind: str) -> Iterator[Caveat]:
    if active := ours.get(_ACTIVE_NEIGHBOURS):
        yield caveat(Why.NEIGHBOURS_WERE_ACTIVE, PHASE, qubits=active)
    if kind == "T2Hahn" and "num_echoes" not in ours["stock"]:
        yield caveat(Why.ECHOES_UNKNOWN, ECHOES)

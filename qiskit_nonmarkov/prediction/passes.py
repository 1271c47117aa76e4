"""Pass managers that apply the advice to the user's own circuits."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

from qiskit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.transpiler import PassManager, TranspileLayout

from qiskit_nonmarkov.errors import InputError
from qiskit_nonmarkov.listing import Listing
from qiskit_nonmarkov.noise.device import DeviceNoise, warn_of_doubts
from qiskit_nonmarkov.noise.estimate import Estimate
from qiskit_nonmarkov.noise.records import (
    Coherence,
    ReadoutEffect,
    Support,
    ZZCoupling,
    is_readout_effect,
)
from qiskit_nonmarkov.noise.released_names import READOUT_PHASE
from qiskit_nonmarkov.physics.sequences import check_scheme
from qiskit_nonmarkov.prediction.decoupling.padding import KnownNoise, PadWithDecoupling
from qiskit_nonmarkov.prediction.decoupling.readout_phases import ReadoutPhase, pulse_within
from qiskit_nonmarkov.prediction.decoupling.timing import TYPICAL_FEEDFORWARD, Timer
from qiskit_nonmarkov.sources import Runs, noise_of
from qiskit_nonmarkov.validation import check_on_backend, checked_qubits

# In seconds. A longer time was given in another unit.
_LONGEST_FEEDFORWARD = 1e-3


def decoupling_pass_manager(
    backend: BackendV2,
    scheme: Runs,
    qubits: Sequence[int] | None = None,
    *,
    feedforward_time: float = TYPICAL_FEEDFORWARD,
    use_stretch: bool = True,
) -> PassManager:
    """Schedule transpiled circuits, and fill their idles with π pulses where those pay.

    A circuit keeps its operator, layout, parameters and metadata, and takes no longer than before.
    Qubits that wait for feedforward get pulses with a `stretch` between them. What cannot be timed
    is left as it is, and a warning names it. A qubit that is known to rest in 0 gets no pulses.

    Args:
        backend: The source of the gates, their durations and errors, and the coupling map.
        scheme: An analysed run, a list of them or a `DeviceNoise`. Each idle then gets the train
            that the advice would choose, given what the neighbours do meanwhile, and qubits wait
            where that harms them least. Each ``readout_phase`` among the results is undone by an
            `rz`, which is the one change of the operator. Or
            ``"staggered"``, ``"simultaneous"`` or ``"none"``, as in the result
            ``decoupling_scheme``, for two pulses in every idle that is long enough to gain.
        qubits: The qubits to echo, by default all. With two pulses, the first gets them at 1/4 and
            3/4 of an idle, and under ``"staggered"`` its neighbours at 1/2 and at the end.
        feedforward_time: The seconds from the end of a measurement to a branch that depends on it.
            No backend lists them. With stretches, they only guide the choice of pulses.
        use_stretch: False writes no `stretch`, as IBM's twirling requires. The wait for feedforward
            is then a fixed delay of `feedforward_time`, and that for a branch gets no pulses.

    Returns:
        A pass manager for circuits that are transpiled for `backend`, which can also be the
        `scheduling` stage of a preset one. It warns of the qubits whose fits are in doubt.

    >>> from qiskit_nonmarkov import IdleNoiseSimulator
    >>> backend = IdleNoiseSimulator(2, f_zz={(0, 1): 50e3})
    >>> circuit = QuantumCircuit(2)
    >>> _ = circuit.sx([0, 1]), circuit.delay(40_000), circuit.sx([0, 1])
    >>> decoupling_pass_manager(backend, "staggered").run(circuit).count_ops()["x"]
    4
    """
    if not isinstance(feedforward_time, Real) or not 0 <= feedforward_time < _LONGEST_FEEDFORWARD:
        raise InputError(f"feedforward_time must be a time in seconds, got {feedforward_time!r}.")
    if scheme == "none":
        return _LayoutKeeper()
    qubits = checked_qubits(range(backend.num_qubits) if qubits is None else qubits, 1, None)
    check_on_backend(qubits, backend)
    listed = {} if scheme == "simultaneous" else Listing.of(backend).f_zz
    if isinstance(scheme, str | None):
        check_scheme(scheme)
        noise = KnownNoise.assumed(listed)
    else:
        noise = _measured_noise(noise_of(scheme), qubits, KnownNoise.assumed(listed, has_run=True))
    timer = Timer(backend.target, feedforward_time, has_stretches=use_stretch)
    return _LayoutKeeper(PadWithDecoupling(backend.target, qubits, noise, timer))


class _LayoutKeeper(PassManager):
    """A plain pass manager drops the layout of a circuit that is already transpiled."""

    def run(self, circuits: Any, *args: Any, **kwargs: Any) -> Any:
        if not isinstance(circuits, QuantumCircuit):
            return [self.run(circuit, *args, **kwargs) for circuit in circuits]
        kwargs["property_set"] = _properties(circuits.layout) | (kwargs.get("property_set") or {})
        padded = super().run(circuits, *args, **kwargs)
        if circuits.layout:
            # Qiskit 2.1 would now count the ancillas among the circuit's own qubits.
            vars(padded.layout).update(vars(circuits.layout))
        return padded


def _properties(layout: TranspileLayout | None) -> dict[str, Any]:
    """A layout as the transpiler's passes leave it."""
    if layout is None:
        return {}
    return {
        "layout": layout.initial_layout.copy(),
        "original_qubit_indices": dict(layout.input_qubit_mapping),
        "final_layout": layout.final_layout,
        "num_input_qubits": len(layout.initial_index_layout(filter_ancillas=True)),
    }


def _measured_noise(noise: DeviceNoise, qubits: list[int], listed: KnownNoise) -> KnownNoise:
    """What was measured, and what is listed wherever nothing was."""
    models = [model.qubits[0] for model in noise.all_of(Coherence) if model.predicts_idles]
    disturbed = sorted({effect.qubits[0] for effect in noise.all_of(ReadoutEffect)})
    if not models and not disturbed:
        raise InputError("This run has no fitted model that supports advice. Give a scheme's name.")
    fitted = set(noise.fitted_qubits).intersection(qubits)
    warn_of_doubts("The pass", {qubit: noise.qubit(qubit).doubts for qubit in fitted})
    f_zz = dict(listed.f_zz)
    for coupling in noise.all_of(ZZCoupling):
        edge = coupling.qubits[0], coupling.qubits[1]
        if coupling.support == Support.GOOD:
            f_zz[edge] = coupling.f_zz
        elif coupling.support != Support.UNMEASURED:
            f_zz[edge] = max(coupling.f_zz, f_zz.get(edge, 0.0), key=abs)
    effects = [effect for qubit in disturbed for effect in noise.qubit(qubit).readout_effects]
    phases = [phase for effect in effects if (phase := effect.estimate(READOUT_PHASE))]
    return KnownNoise(
        f_zz=f_zz,
        channels={qubit: noise.qubit(qubit).channel for qubit in models},
        readout_phases=_readout_phases(phases),
        seen_beside_readouts={phase.qubits[0] for phase in phases if not phase.doubts},
    )


def _readout_phases(phases: Iterable[Estimate]) -> dict[int, list[ReadoutPhase]]:
    readout_phases = defaultdict(list)
    for row in filter(is_readout_effect, phases):
        qubit, *sources = row.qubits
        pulse = pulse_within(row.value, row.extra["echoed"])
        for source, share in zip(sources, row.extra["shares"], strict=True):
            readout_phases[source].append(ReadoutPhase(qubit, share, *pulse))
    return readout_phases

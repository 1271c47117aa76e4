"""Pass managers that apply the advice to the user's own circuits."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from qiskit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.transpiler import PassManager, TranspileLayout

from qiskit_nonmarkov.backend.listing import Listing
from qiskit_nonmarkov.backend.validation import check_on_backend, checked_qubits
from qiskit_nonmarkov.circuits.analysis.timing import TYPICAL_FEEDFORWARD, Timer
from qiskit_nonmarkov.circuits.decoupling.padding import PadWithDecoupling
from qiskit_nonmarkov.circuits.hardware.ageing import as_of_today
from qiskit_nonmarkov.circuits.hardware.known_noise import KnownNoise
from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.noise.device_noise import DeviceNoise, warn_of_doubts
from qiskit_nonmarkov.noise.records import (
    Coherence,
    ReadoutEffect,
)
from qiskit_nonmarkov.physics.sequences import SCHEMES, check_scheme
from qiskit_nonmarkov.store.sources import Runs, noise_for

_NAMES = (*SCHEMES, "none")


def decoupling_pass_manager(
    backend: BackendV2,
    scheme: "Runs | None" = None,
    qubits: Sequence[int] | None = None,
    *,
    correct_phases: bool = False,
    feedforward_time: float = TYPICAL_FEEDFORWARD,
    use_stretch: bool = True,
) -> PassManager:
    """Schedule transpiled circuits, and fill their idles with π pulses where those pay.

    A circuit keeps its operator, layout, parameters and metadata, and takes no longer than before.
    Qubits that wait for feedforward get pulses with a `stretch` between them. What cannot be timed
    is left as it is, and a warning names it. A qubit that is known to rest in 0 gets no pulses.

    Args:
        backend: The source of the gates, their durations and errors, and the coupling map.
        scheme: An analysed run, a `DeviceNoise`, a path or a list of them, or None for the
            backend's listed calibration. Each idle then gets the train that the advice would
            choose, given what the neighbours do meanwhile, and qubits wait where that harms them
            least. Each ``readout_phase`` among the results is undone by an `rz`, which is the one
            change of the operator. Or
            ``"staggered"``, ``"simultaneous"`` or ``"none"``, as in the result
            ``decoupling_scheme``, for two pulses in every idle that is long enough to gain.
        qubits: The qubits to echo, by default all. With two pulses, the first gets them at 1/4 and
            3/4 of an idle, and under ``"staggered"`` its neighbours at 1/2 and at the end.
        correct_phases: True adds the `rz` that undo the phases of measured detunings and ZZ, as far
            as those are still known. Idles then get pulses only where that does not suffice. The
            circuit's operator changes, so that the device comes nearer to the original one.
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
    timer = Timer(backend.target, feedforward_time, has_stretches=use_stretch)
    is_named = isinstance(scheme, str) and (
        scheme in _NAMES or not Path(scheme).expanduser().exists()
    )
    if correct_phases and (is_named or scheme is None):
        raise InputError(
            f"correct_phases needs measured phases. Give a run in place of the scheme {scheme!r}."
        )
    if scheme == "none":
        return _LayoutKeeper()
    qubits = checked_qubits(range(backend.num_qubits) if qubits is None else qubits, 1, None)
    check_on_backend(qubits, backend)
    listing = Listing.of(backend)
    if is_named:
        check_scheme(scheme)
        known = KnownNoise.assumed({} if scheme == "simultaneous" else listing.f_zz)
    else:
        noise = noise_for(backend, scheme)
        _check_supports_advice(noise)
        noise = as_of_today(noise, listing)
        fitted = set(noise.fitted_qubits).intersection(qubits)
        warn_of_doubts("The pass", {qubit: noise.qubit(qubit).doubts for qubit in fitted})
        known = KnownNoise.measured(noise, listing)
    return _LayoutKeeper(
        PadWithDecoupling(backend.target, qubits, known, timer, correct_phases=correct_phases)
    )


class _LayoutKeeper(PassManager):
    """A plain pass manager drops the layout of a circuit that is already transpiled."""

    def run(self, circuits: Any, *args: Any, **kwargs: Any) -> Any:
        if not isinstance(circuits, QuantumCircuit):
            return [self.run(circuit, *args, **kwargs) for circuit in circuits]
        kwargs["property_set"] = layout_properties(circuits.layout) | (
            kwargs.get("property_set") or {}
        )
        padded = super().run(circuits, *args, **kwargs)
        if circuits.layout:
            # Qiskit 2.1 would now count the ancillas among the circuit's own qubits.
            vars(padded.layout).update(vars(circuits.layout))
        return padded


def _check_supports_advice(noise: DeviceNoise) -> None:
    has_model = any(model.predicts_idles for model in noise.all_of(Coherence))
    if noise.parts and not has_model and not noise.all_of(ReadoutEffect):
        raise InputError("This run has no fitted model that supports advice. Give a scheme's name.")


def layout_properties(layout: TranspileLayout | None) -> dict[str, Any]:
    """A layout as the transpiler's passes leave it."""
    if layout is None:
        return {}
    return {
        "layout": layout.initial_layout.copy(),
        "original_qubit_indices": dict(layout.input_qubit_mapping),
        "final_layout": layout.final_layout,
        "num_input_qubits": len(layout.initial_index_layout(filter_ancillas=True)),
    }

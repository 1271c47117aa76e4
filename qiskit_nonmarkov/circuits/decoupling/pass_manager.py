"""The public pass manager that adds dynamical decoupling to transpiled circuits."""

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
    """Build a pass manager that schedules circuits and adds dynamical decoupling where it pays.

    A circuit keeps its layout, parameters and metadata, and its operator apart from phase
    corrections. It takes no longer than before. Do not optimize it afterwards, because merging
    gates changes the pulses' axes. It is taken to start with all qubits in 0, and a qubit that is
    known to rest in 0 gets no pulses, so pad whole circuits and not their parts.

    Qubits that wait for feedforward get pulses with a ``stretch`` between them. The inside of
    control flow, and whatever cannot be timed, is left as it is, and a warning names it.

    Args:
        backend: The backend that the circuit is for. It gives the gates, their durations and
            errors, and the coupling map.
        scheme: An analysed run, a `DeviceNoise`, the path of a store, a folder or a ``noise.json``,
            or a list of these. None uses the backend's listed calibration. Each idle then gets the
            shortest sequence that is nearly the best, given what the neighbours do meanwhile.
            One-qubit gates are moved so that qubits wait where that harms them least, and each
            measured ``readout_phase`` is undone by an ``rz``. It may also be a name, as in the
            result ``decoupling_scheme``: ``"staggered"`` or ``"simultaneous"`` for two pulses in
            every idle that is long enough to gain, or ``"none"`` to change nothing.
        qubits: The qubits that may get pulses, by default all. With two pulses, the first qubit
            gets them at 1/4 and 3/4 of an idle, and under ``"staggered"`` its neighbours at 1/2 and
            at the end.
        correct_phases: Whether to add the ``rz`` gates that undo the phases of measured detunings
            and ZZ, as far as those are still known. Idles then get pulses only where that does not
            suffice. The circuit's operator changes, so that the device comes nearer to the original
            one. A target without a free ``rz``, such as IQM's, gets no corrections.
        feedforward_time: The time from the end of a measurement to a gate that depends on it, in
            seconds. No backend lists it. With stretches, it only guides the choice of pulses and
            the phase corrections.
        use_stretch: False writes no ``stretch``, as IBM's twirling requires. The wait for
            feedforward is then a fixed delay of ``feedforward_time``, and the wait for a branch
            gets no pulses.

    Returns:
        A pass manager for circuits that are transpiled for ``backend``, which can also be the
        ``scheduling`` stage of a preset one. A warning names the qubits whose fits are in doubt.

    Raises:
        InputError: If ``scheme`` is neither a known name nor a run with a model to choose pulses
            by, ``correct_phases`` is given without a run, or the backend lacks one of ``qubits``.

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
    """A pass manager that keeps the layout of a transpiled circuit, which a plain one drops."""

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
    """Raise if the runs have results, but neither a model of an idle nor a readout's effect."""
    has_model = any(model.predicts_idles for model in noise.all_of(Coherence))
    if noise.parts and not has_model and not noise.all_of(ReadoutEffect):
        raise InputError("This run has no fitted model that supports advice. Give a scheme's name.")


def layout_properties(layout: TranspileLayout | None) -> dict[str, Any]:
    """Return a circuit's layout as the entries that layout passes leave in a property set."""
    if layout is None:
        return {}
    return {
        "layout": layout.initial_layout.copy(),
        "original_qubit_indices": dict(layout.input_qubit_mapping),
        "final_layout": layout.final_layout,
        "num_input_qubits": len(layout.initial_index_layout(filter_ancillas=True)),
    }

"""Predict what noise will do to a transpiled circuit, by way of `estimate` and `export`."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import pandas as pd
from qiskit import QuantumCircuit
from qiskit.converters import circuit_to_dag
from qiskit.dagcircuit import DAGCircuit
from qiskit.providers import BackendV2
from uncertainties import UFloat

from qiskit_nonmarkov.circuits.analysis.observables import checked_observables
from qiskit_nonmarkov.circuits.analysis.timing import TYPICAL_FEEDFORWARD, Timer, check_width
from qiskit_nonmarkov.circuits.estimate.assumptions import assumptions, unmeasured_qubits
from qiskit_nonmarkov.circuits.estimate.channels import CircuitChannels
from qiskit_nonmarkov.circuits.estimate.errors import CAUSES, ShotErrors
from qiskit_nonmarkov.circuits.estimate.noisy_target import (
    METADATA_KEY,
    MeasuredDevice,
    foreign_operation,
    target_of,
)
from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.common.garbage import without_garbage_collection
from qiskit_nonmarkov.store.sources import Runs

if TYPE_CHECKING:
    import stim

# The printed summary names so many qubits, and the causes of at least this fraction of the error.
_WORST_QUBITS = 3
_LEAST_NAMED_SHARE = 0.005
# Above this error, the summary gives the number of errors in a shot, which says more.
_NEARLY_ALL = 0.99
# The true number of errors in a shot over the predicted one, at its 10th and 90th percentile. They
# come from 432 circuits on ibm_hanoi, predicted from a calibration of another week. Devices are
# more often worse than their listing than better, so the range is not symmetric.
_USUAL_MISSES = 0.8, 1.85
# The default number of Pauli strings for a bias.
_MAX_STRINGS = 40_000


class CircuitNoise:
    """The predicted error of one circuit, as `circuit_noise` returns it. Print it for a summary.

    Attributes:
        error: The probability that noise changes a shot's outcome. For a circuit with one right
            outcome, it is one minus the success probability. For one with many, it bounds how far
            the distribution moves, which can be much less.
        error_range: The lowest and the highest error to expect. On hardware, four in five circuits
            have had an error between the two. They are :math:`1 - (1 - e)^k` for the predicted
            error :math:`e`, with :math:`k = 0.8` and :math:`1.85`.
        assumptions: A sentence for each thing that had to be assumed.
        unmeasured_qubits: The circuit's qubits whose idle noise was not measured, or only in part.
        doubtful_qubits: The circuit's qubits whose fit is in doubt.
    """

    def __init__(self, circuit: QuantumCircuit, device: MeasuredDevice) -> None:
        self._circuit = circuit.copy()
        self._device = device
        noise = device.noise
        self._channels = channels = self._with_noise(circuit, while_loops=True)[1]
        device.warn_of_doubts("The circuit's error", channels)
        self._errors = ShotErrors(channels)
        self.error = self._errors.error
        low, high = (1 - (1 - self.error) ** factor for factor in _USUAL_MISSES)
        self.error_range = low, high
        self.assumptions = assumptions(channels, device)
        if "while_loop" in circuit.count_ops():
            self.assumptions += ("Each while loop is taken to run once.",)
        self.unmeasured_qubits = unmeasured_qubits(noise, channels.wires)
        self.doubtful_qubits = [qubit for qubit in channels.wires if noise.qubit(qubit).doubts]

    def table(self) -> pd.DataFrame:
        """Split the error by qubit and cause, in proportion to the expected numbers of errors.

        The causes are:

        - ``gates``: the listed errors of gates and pulses, less the decay that the listed T1 and T2
          explain.
        - ``preparation`` and ``readout_error``: as measured, with crosstalk. The listed readout
          error stands in if the qubit was not measured or is in doubt.
        - ``relaxation``: T1, at all times and also during gates.
        - ``dephasing``: pure dephasing, and what the circuit's pulses leave of slow noise,
          fluctuators and an unknown detuning.
        - ``detuning`` and ``zz``: known phases that are not undone, and the part of ZZ that
          entangles.
        - ``defect``: exchange of energy with a two-level system (TLS), or with a neighbour at the
          same frequency. Such a qubit's slow dephasing is counted here too.
        - ``mid_circuit_readout``: what the measurements of other qubits do, if a
          `ReadoutIdleExperiment` has measured it.

        Returns:
            A table with a row for each qubit that does more than wait, and a column for each cause.
            All entries add up to ``error``. The error of a pair counts half for each qubit.
        """
        counts = self._errors.counts
        qubits = pd.Index(list(self._channels.wires), name="qubit")
        rows = [[counts.get((qubit, cause), 0.0) for cause in CAUSES] for qubit in qubits]
        scale = self.error / self._errors.count if self._errors.count else 0.0
        return scale * pd.DataFrame(rows, qubits, list(CAUSES), dtype=float)

    def bias(self, observable: Any, *, max_strings: int = _MAX_STRINGS) -> UFloat:
        """Predict an observable's expectation value under noise, minus the ideal one.

        The observable is propagated backwards through the circuit as a sum of Pauli strings, with
        and without the noise of `to_aer`. Readout errors are left out, since the Estimator
        mitigates them, and so are the circuit's final measurements. This needs the extra ``bias``.

        Args:
            observable: One observable on the physical qubits, as the Estimator takes it.
            max_strings: How many Pauli strings the propagation keeps. The time grows in proportion.

        Returns:
            The bias before any mitigation of gate errors. Its standard deviation covers only the
            truncation, so raise ``max_strings`` if it is as large as the bias. For the device's own
            changes, see ``error_range``.

        Raises:
            InputError: If the extra is not installed, the observable is not a single one as wide as
                the circuit, ``max_strings`` is not a positive integer, or the circuit has unbound
                parameters, branches, classical variables or custom gates.
        """
        operator, *others = checked_observables(observable)
        if others:
            raise InputError(f"bias takes one observable at a time, got {1 + len(others)}.")
        if operator.num_qubits != self._circuit.num_qubits:
            raise InputError(
                f"The observable is on {operator.num_qubits} qubits, and the circuit has "
                f"{self._circuit.num_qubits}. Use observable.apply_layout(circuit.layout)."
            )
        if not isinstance(max_strings, int) or max_strings < 1:
            raise InputError(f"max_strings must be a positive integer, got {max_strings!r}.")
        with _needing("pauli_prop", "bias()", "pauli-prop"):
            from qiskit_nonmarkov.circuits.export.bias import bias_of
        return bias_of(operator, circuit_to_dag(self._circuit), self._device, max_strings)

    def to_aer(self) -> QuantumCircuit:
        """Write the noise into the circuit, for a stock ``AerSimulator`` with no noise model.

        Known phases and ZZ stay coherent, and relaxation is amplitude damping. Noise with memory
        becomes a random phase flip, as likely as the circuit's pulses leave it. Under twirling, the
        noise is the mean over the random Paulis.

        Returns:
            A circuit with the same classical bits and qubit numbers. If a qubit is used again after
            a measurement, one further qubit carries the readout errors. Give it to the simulator's
            ``run`` as it is, because the transpiler would merge its gates.

        Raises:
            InputError: If the circuit has classical variables.
        """
        from qiskit_nonmarkov.circuits.export.to_aer import AerExport

        return AerExport(*self._with_noise(self._circuit)).circuit

    def to_stim(self) -> "stim.Circuit":
        """Convert a Clifford circuit to Stim, with its noise twirled into Pauli errors.

        Phases are added up under the circuit's pulses and corrections before they are twirled.
        Correlations in time, as from slow noise, are lost. This needs the extra ``stim``.

        Returns:
            A circuit with the same qubit numbers and no detectors. Each measurement has the index
            of its classical bit as its tag, and measurements that may happen together are in the
            order of their bits.

        Raises:
            InputError: If Stim is not installed, a gate is no Clifford gate, the circuit has
                classical variables, or a branch does more than apply Pauli gates depending on one
                bit.
        """
        with _needing("stim", "to_stim()", "stim"):
            from qiskit_nonmarkov.circuits.export.to_stim import StimExport
        return StimExport(*self._with_noise(self._circuit)).circuit

    def __str__(self) -> str:
        exposure = self._channels.exposure
        size = f"{len(exposure.wires)} qubit{'s' * (len(exposure.wires) != 1)}"
        size += f", {exposure.duration * 1e6:.3g} µs"
        low, high = map(_percent, self.error_range)
        lines = [
            f"Noise changes {_percent(self.error)} of the shots of this circuit ({size}). "
            f"On hardware, expect {low} to {high}."
        ]
        if self.error > _NEARLY_ALL:
            lines = [
                f"Noise changes nearly every shot of this circuit ({size}), with about "
                f"{self._errors.count:.0f} errors in each."
            ]
        if self.error:
            lines += [self._causes_in_words(), self._qubits_in_words()]
        return "\n".join([*lines, *self.assumptions])

    __repr__ = __str__

    def _with_noise(
        self, circuit: QuantumCircuit, *, while_loops: bool = False
    ) -> tuple[DAGCircuit, CircuitChannels]:
        """Return a circuit as the device runs it, and its noise. See `unrolled` for the option."""
        dag = self._device.as_run(circuit_to_dag(circuit), while_loops=while_loops)
        return dag, self._device.channels(self._device.exposure(dag))

    def _causes_in_words(self) -> str:
        totals = self.table().sum().sort_values(ascending=False)
        totals = totals[totals >= _LEAST_NAMED_SHARE * self.error]
        parts = (f"{CAUSES[cause]} {_percent(total)}" for cause, total in totals.items())
        return f"That is made up of {', '.join(parts)}."

    def _qubits_in_words(self) -> str:
        table = self.table()
        worst = table.sum(axis=1).nlargest(_WORST_QUBITS)
        parts = (
            f"qubit {qubit} ({_percent(total)}, led by {CAUSES[table.loc[qubit].idxmax()]})"
            for qubit, total in worst[worst > 0].items()
        )
        return f"The most comes from {', '.join(parts)}."


@without_garbage_collection()
def circuit_noise(
    circuit: QuantumCircuit,
    backend: BackendV2,
    noise: "Runs | None" = None,
    *,
    twirling: bool = False,
    feedforward_time: float = TYPICAL_FEEDFORWARD,
) -> CircuitNoise:
    r"""Predict the error of a transpiled circuit of any width, without simulating its noise.

    It counts gates, preparation and readout, each qubit's idle noise under the circuit's pulses,
    ZZ, defects (two-level systems) and the readouts of neighbours. It does not count heating,
    leakage, the errors of resets or coherent errors of gates. The time grows linearly with the
    depth.

    A Pauli error :math:`P` of probability :math:`p` is counted with the probability

    .. math::

        p \, (1 - \langle P \rangle^2)

    in the ideal state that it meets, and only if it reaches a measured bit. If the circuit measures
    nothing, its whole final state counts. The ideal state is followed through Clifford gates at any
    width, and through other gates while at most 14 qubits are entangled with each other. Beyond
    that, 0 and 1 count as equally likely.

    Boxes and ``for`` loops are written out, and a ``while`` loop counts as one round. An ``if``
    counts as taken in half of the shots. An error that a branch would correct counts all the same,
    so the error of an error-correcting code comes out too high: export such a circuit instead.

    Args:
        circuit: A circuit that is transpiled for ``backend``. Parameters may be unbound. Each
            instruction is taken to start as early as the circuit's delays and barriers let it.
        backend: The backend that the circuit is for. It gives the gates' durations and errors, and
            all that was not measured.
        noise: An analysed run, a `DeviceNoise`, the path of a store, a folder or a ``noise.json``,
            or a list of these. Without it, the backend's listed calibration is used.
        twirling: Whether the circuit will run with gate twirling. Its gates then run in aligned
            layers, with two pulses on each qubit between them, and all noise becomes Pauli errors.
            A warning is given if `noise_aware_pass_manager` prepared it with the other setting.
        feedforward_time: The time from the end of a measurement to a gate that depends on it, in
            seconds.

    Returns:
        The error, its split by qubit and cause, what was assumed, and exports to Aer and Stim. One
        warning names the circuit's qubits whose fits are in doubt.

    Raises:
        InputError: If the circuit is not transpiled for the backend, or the runs hold no results or
            are of qubits that the backend lacks.

    >>> from qiskit_nonmarkov import DeviceSurvey, IdleNoiseSimulator
    >>> backend = IdleNoiseSimulator(2, f_zz={(0, 1): 20e3}, t1=100e-6, seed=1)
    >>> circuit = QuantumCircuit(2)
    >>> _ = circuit.x(0), circuit.delay(10_000), circuit.measure_all()
    >>> predicted = circuit_noise(circuit, backend, DeviceSurvey([0, 1]).run(backend))
    >>> predicted.table().loc[0].idxmax(), round(predicted.error, 1)
    ('relaxation', 0.1)
    """
    if not isinstance(circuit, QuantumCircuit):
        raise InputError(f"circuit must be one QuantumCircuit, got a {type(circuit).__name__}.")
    timer = Timer(target_of(backend), feedforward_time)
    device = MeasuredDevice(backend, noise, timer, twirls=twirling)
    _check_transpiled(circuit_to_dag(circuit, copy_operations=False), backend)
    prepared = circuit.metadata.get(METADATA_KEY)
    if isinstance(prepared, dict) and prepared.get("twirling", False) != twirling:
        warnings.warn(
            f"The circuit was prepared with twirling={not twirling}, and its noise is predicted "
            f"with twirling={twirling}.",
            stacklevel=3,
        )
    return CircuitNoise(circuit, device)


@contextmanager
def _needing(module: str, method: str, package: str) -> Iterator[None]:
    """Turn the failed import of `module` into an `InputError` that names the package to install."""
    try:
        yield
    except ModuleNotFoundError as error:
        if error.name != module:
            raise
        raise InputError(
            f"{method} needs an extra. Install it with: pip install {package}"
        ) from None


def _check_transpiled(dag: DAGCircuit, backend: BackendV2) -> None:
    check_width(dag, backend.target)
    if found := foreign_operation(dag, backend.target):
        raise InputError(
            f"{backend.name} has no {found[0]!r} on the qubits {list(found[1])}. Transpile the "
            "circuit for it first, or let noise_aware_pass_manager do that."
        )


def _percent(share: float) -> str:
    return f"{100 * share:.0f}%" if share >= 0.095 else f"{100 * share:.2g}%"

"""The records ("parts") of a `DeviceNoise`. Each is what one run found about one subject.

`Part` has the common fields. `Relaxation`, `Coherence` and `ZZCoupling` hold the fitted model, and
`GatesAndReadout` the imperfections around an idle. The other kinds hold only results. Units are SI.

A merge takes or leaves a part as a whole, because its values were fitted together. ``noise.json``
stores the fields under the names that they have here, so never rename one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from enum import StrEnum, auto
from typing import Any, Literal, Self, get_args

import numpy as np

from qiskit_nonmarkov.physics.kernel import MemoryKernel
from qiskit_nonmarkov.physics.mechanisms import MECHANISMS
from qiskit_nonmarkov.physics.mechanisms.base import Term
from qiskit_nonmarkov.results.estimate import Estimate
from qiskit_nonmarkov.results.reasons import Reasons, Why, has
from qiskit_nonmarkov.results.released_names import (
    READOUT_PHASE,
)
from qiskit_nonmarkov.results.verdict import VERDICT

# The date of a part that `DeviceNoise.as_of_run` has not yet stamped with the date of its run.
UNDATED = datetime.fromtimestamp(0, UTC)
# The probabilities (P(1|0), P(0|1)) of misreading a qubit.
ReadoutError = tuple[float, float]
# A gate's name, its qubits and its duration in seconds.
GateDuration = tuple[str, tuple[int, ...], float]
# A covariance matrix in factored form: it is the sum of the outer products of the rows. Each row is
# a step of one standard error in an independent direction. The columns are the part's rate, and
# then the values of each of its terms. Runs of earlier releases have no rows.
Deviations = tuple[tuple[float, ...], ...]
# A complex number as (real, imaginary), since JSON has no such type.
Complex = tuple[float, float]

# The `fit` of a part that was made from the result of a stock experiment.
STOCK_FIT = "stock"
# A larger value or error counts as unknown, since its square could overflow.
LARGEST_NUMBER = 1e100
# A readout's effect is significant from this many standard errors, as one in 2,000 is by chance.
_SIGNIFICANT_EFFECT = 3.5


class Support(StrEnum):
    """How well a run has measured a part's subject, from worst to best. Merging goes by this.

    Attributes:
        UNMEASURED: The run could not see the subject. The values are assumptions or predictions.
        INDIRECT: It was measured in passing, like a spectator's T1, the dephasing from an echo
            alone, or the result of a stock experiment.
        DOUBTED: It was measured directly, but the result is in doubt.
        GOOD: It was measured directly, and the result stands.
    """

    UNMEASURED = auto()
    INDIRECT = auto()
    DOUBTED = auto()
    GOOD = auto()

    @property
    def rank(self) -> int:
        """The position in that order, from 0 for `UNMEASURED` to 3 for `GOOD`."""
        return list(Support).index(self)


@dataclass(frozen=True)
class Access:
    """What a command needs, besides the backend's name, to measure the same device again.

    It is written to ``noise.json``, and holds no credentials.

    Attributes:
        realistic_seed: The seed from which a realistic simulator drew its noise.
        account: The name of a saved IBM account.
        instance: The IBM instance that paid for the run.
    """

    realistic_seed: int | None = None
    account: str | None = None
    instance: str | None = None

    @property
    def flags(self) -> list[str]:
        """The command-line arguments that select the same device."""
        if self.realistic_seed is not None:
            return ["--realistic", "--seed", str(self.realistic_seed)]
        given = {"--account": self.account, "--instance": self.instance}
        return [word for flag, value in given.items() if value for word in (flag, value)]


@dataclass(frozen=True)
class NoiseTerm:
    """One instance of a noise mechanism that a fit has found, in a form that can be stored.

    Attributes:
        mechanism: The mechanism's key in `MECHANISMS`.
        values: Its parameters in SI units, with frequencies in rad/s.
        cause: Its column of the error budget. This can differ from the mechanism's usual column, as
            when the fit is not sure what kind of noise it is.
    """

    mechanism: str
    values: dict[str, float]
    cause: str

    @classmethod
    def of(cls, term: Term, cause: str) -> Self:
        """Make the record of a `Term`, whose values must be in SI units."""
        return cls(term.mechanism.name, {k: float(v) for k, v in term.values.items()}, cause)

    @property
    def term(self) -> Term:
        """The mechanism with its values, as an `Environment` takes it."""
        return Term(MECHANISMS[self.mechanism], self.values)

    @property
    def takes_energy(self) -> bool:
        """Whether the mechanism changes how the qubit relaxes, as a defect or a varying T1 does."""
        return self.term.exchanges or self.term.bends_relaxation


@dataclass(frozen=True)
class FittedKernel:
    """A stored memory kernel, for when a sum of exponentials fits better than the model.

    The kernel is k(τ) = delta·δ(τ) + Σ residue·exp(pole·τ). A kernel that follows from the model is
    not stored, but computed again when it is needed.

    Attributes:
        poles: The poles, in 1/s.
        residues: The residue of each pole, in 1/s².
        delta: The instantaneous part, in 1/s.
        route: How the kernel was obtained, as in `MemoryKernel`.
        frequency: For k₂, the ω₀ in rad/s of the eigenvalue λ₂ that the kernel is relative to.
    """

    poles: tuple[Complex, ...]
    residues: tuple[Complex, ...]
    delta: Complex
    route: str
    frequency: float = 0.0

    @classmethod
    def of(cls, kernel: MemoryKernel, frequency: float = 0.0) -> Self:
        """Make the record of a kernel, which drops its error band."""
        poles = tuple(map(_as_pair, kernel.poles))
        residues = tuple(map(_as_pair, kernel.residues))
        return cls(poles, residues, _as_pair(kernel.delta), kernel.route, float(frequency))

    @property
    def kernel(self) -> MemoryKernel:
        """The kernel as a function of time."""
        poles = np.array([complex(*pole) for pole in self.poles])
        residues = np.array([complex(*residue) for residue in self.residues])
        return MemoryKernel(poles, residues, complex(*self.delta), self.route)


@dataclass(frozen=True, kw_only=True)
class Part:
    """The fields that all records of a `DeviceNoise` have.

    Attributes:
        subject: The kind of record. Each subclass fixes it, and it names the kind in JSON.
        qubits: The qubits that the record describes.
        measured_at: The date of the measurement, in UTC.
        run: The id of the run.
        support: How well the run has measured the subject.
        estimates: The results, with the same names and errors as in the run's rows.
        doubts: Why predictions from this record may be wrong. A result can be in doubt while its
            record is not, as T1 is beside a defect that the model describes well.
        fit: A label that tells two fits of one qubit in one run apart, or `STOCK_FIT`.
        in_survey: Whether the record comes from a survey, whose tests allow for many qubits.
    """

    subject: str
    qubits: tuple[int, ...]
    measured_at: datetime = UNDATED
    run: str = ""
    support: Support = Support.GOOD
    estimates: tuple[Estimate, ...] = ()
    doubts: Reasons = ()
    fit: str = ""
    in_survey: bool = False

    @property
    def key(self) -> tuple:
        """A key that is equal for parts that describe the same thing, and so compete in a merge."""
        return self.subject, self.qubits

    def estimate(self, name: str) -> Estimate | None:
        """Return the first result with this name, or None."""
        return next((estimate for estimate in self.estimates if estimate.name == name), None)


@dataclass(frozen=True, kw_only=True)
class Relaxation(Part):
    """How a qubit loses energy.

    Attributes:
        rate: γ↓ in 1/s, without what a defect takes or a second state adds.
        terms: The mechanisms that change the relaxation, such as defects.
        deviations: The covariance of `rate` and of the values of the `terms`.
        thermal_population: The fitted excited population in equilibrium.
        is_heated: Whether that population is significant.
        has_signal: False if the qubit showed no usable signal.
        kernel: The population's kernel k₁, if a sum of exponentials fits better than the model.
    """

    subject: Literal["relaxation"] = "relaxation"
    rate: float
    terms: tuple[NoiseTerm, ...] = ()
    deviations: Deviations = ()
    thermal_population: float = 0.0
    is_heated: bool = False
    has_signal: bool = True
    kernel: FittedKernel | None = None


@dataclass(frozen=True, kw_only=True)
class Coherence(Part):
    """How a qubit precesses and loses its phase. The results include the verdict on its memory.

    Attributes:
        frequency: The qubit's angular frequency relative to the drive, in rad/s, with all
            neighbours in |0⟩. It is ω₀ − ΣJ in terms of equation 45 of the paper. The result
            ``detuning`` has the opposite sign.
        dephasing: The rate 2γφ of equation 51, in 1/s. With `includes_relaxation`, it is all of Γ₀.
        terms: The mechanisms that shift the frequency. If the run did not measure T1, those that
            take energy are here too.
        deviations: The covariance of `dephasing` and of the values of the `terms`.
        includes_relaxation: True if the run did not measure T1, so that `dephasing` includes γ↓/2.
        has_ramsey_sweep: False if the run had only echoes, or was a stock experiment.
        has_signal: False if the qubit showed no usable signal.
        prepared: The number and the initial excited population of each coupled spectator.
        kernel: The coherence's kernel k₂, if it does not follow from the model.
        pulse_loss: The fraction of the Bloch vector that a π pulse takes away.
        pulse_time: The duration of a π pulse, in seconds.
        sweep_length: The longest delay of the main sweep, in seconds.
        longest_delay: The longest delay of any circuit, in seconds.
        predicts_idles: Whether the model is certain enough to choose dynamical decoupling (DD) by.
        advice_time: The duration of the idle that the run's advice on DD is for, in seconds.
        advice_doubts: Why that advice may be wrong, or is missing.
        advice_notes: Caveats that leave the advice standing.
    """

    subject: Literal["coherence"] = "coherence"
    frequency: float
    dephasing: float
    terms: tuple[NoiseTerm, ...] = ()
    deviations: Deviations = ()
    includes_relaxation: bool = False
    has_ramsey_sweep: bool = True
    has_signal: bool = True
    prepared: tuple[tuple[int, float], ...] = ()
    kernel: FittedKernel | None = None
    pulse_loss: float = 0.0
    pulse_time: float = 0.0
    sweep_length: float = 0.0
    longest_delay: float = 0.0
    predicts_idles: bool = False
    advice_time: float | None = None
    advice_doubts: Reasons = ()
    advice_notes: Reasons = ()


@dataclass(frozen=True, kw_only=True)
class ZZCoupling(Part):
    """The ZZ coupling between two qubits. The lower number comes first in `qubits`.

    Attributes:
        f_zz: The shift of one qubit's frequency when the other is excited, in Hz. It is J/π for the
            J of equation 45 of the paper, and has the sign of ``ZZRamsey``'s result.
        is_attributed: False if a hidden fluctuator would explain the same line as well.
        is_edge: False for two qubits that only share a neighbour.
        has_gate: False for an edge on which the backend lists no working gate.
    """

    subject: Literal["zz"] = "zz"
    f_zz: float
    is_attributed: bool = True
    is_edge: bool = True
    has_gate: bool = True

    @classmethod
    def of(cls, pair: Sequence[int], estimate: Estimate, **fields: Any) -> Self:
        """Make the record of a coupling from its result.

        Args:
            pair: The two qubits, in either order.
            estimate: The result ``f_zz`` or ``next_nearest_f_zz``, in Hz. The coupling is
                unmeasured if the value is NaN, or shows only through a stray population. It is
                indirect if the result lists several neighbours that the value could belong to.
            **fields: Further fields of the record, which override the derived ones.
        """
        support = Support.DOUBTED if estimate.doubts else Support.GOOD
        if len(estimate.qubits) > len(pair):
            support = Support.INDIRECT
        if np.isnan(estimate.value) or has(estimate.doubts, Why.ONLY_BY_RESET_ERROR):
            support = Support.UNMEASURED
        known: dict[str, Any] = {
            "qubits": tuple(sorted(map(int, pair))),
            "f_zz": float(np.nan_to_num(estimate.value)),
            "estimates": plain_estimates([estimate]),
            "doubts": estimate.doubts,
            "support": support,
            "is_edge": estimate.name == "f_zz",
        }
        return cls(**known | fields)


@dataclass(frozen=True, kw_only=True)
class GatesAndReadout(Part):
    """The imperfections of a qubit's preparation, gates and readout, for a simulator to copy.

    Attributes:
        readout_error: The probabilities (P(1|0), P(0|1)), or None if the data do not give them.
        preparation_error: The probability that the qubit starts in |1⟩ after a reset.
        over_rotation: The fraction by which its pulses turn too far.
        crosstalk: Pairs (other qubit, shift). When the other qubit is excited, this qubit's
            probability of reading 1 changes by the shift.
        gate_durations: The durations that the backend lists for gates whose first qubit this is.
    """

    subject: Literal["gates_and_readout"] = "gates_and_readout"
    readout_error: ReadoutError | None = None
    preparation_error: float = 0.0
    over_rotation: float = 0.0
    crosstalk: tuple[tuple[int, float], ...] = ()
    gate_durations: tuple[GateDuration, ...] = ()


@dataclass(frozen=True, kw_only=True)
class EchoTime(Part):
    """The T2 of a Hahn echo, as the result ``echo_time``."""

    subject: Literal["echo"] = "echo"


@dataclass(frozen=True, kw_only=True)
class CpmgTimes(Part):
    """The T2 under dynamical decoupling, as one result ``cpmg_time`` for each sequence."""

    subject: Literal["trains"] = "trains"


@dataclass(frozen=True, kw_only=True)
class Stability(Part):
    """Whether a qubit was steady during its run: ``drift_p_value``, and the results on jumps."""

    subject: Literal["stability"] = "stability"


@dataclass(frozen=True, kw_only=True)
class MemoryTest(Part):
    """A verdict on memory that has no model of the coherence beside it.

    It comes from a model-free test, or from a fit that gave no such model.

    Attributes:
        preparation: The state of the spectators, as a `preparation_label`.
    """

    subject: Literal["memory_test"] = "memory_test"
    preparation: str = ""

    @property
    def key(self) -> tuple:
        """The key includes the preparation, so that tests of different states do not compete."""
        return self.subject, self.qubits, self.preparation


@dataclass(frozen=True, kw_only=True)
class ReadoutEffect(Part):
    """The phase, dephasing and bit flips that one readout of other qubits causes on an idle qubit.

    The first of the `qubits` idles, and the others are read.
    """

    subject: Literal["readout_effect"] = "readout_effect"

    @property
    def significant_phase(self) -> Estimate | None:
        """The result ``readout_phase`` if it is good and significant, and otherwise None."""
        phase = self.estimate(READOUT_PHASE)
        return phase if phase and is_readout_effect(phase) else None


AnyPart = (
    Relaxation
    | Coherence
    | ZZCoupling
    | GatesAndReadout
    | EchoTime
    | CpmgTimes
    | Stability
    | MemoryTest
    | ReadoutEffect
)


# The `subject` of each kind of part.
SUBJECTS: dict[type[Part], str] = {kind: kind.subject for kind in get_args(AnyPart)}


def is_readout_effect(estimate: Estimate) -> bool:
    """Return whether a result of a `ReadoutEffect` is good and significantly differs from zero.

    A phase may have either sign. A negative probability is only shot noise, and never counts.
    """
    size = abs(estimate.value) if estimate.name == READOUT_PHASE else estimate.value
    return not estimate.doubts and bool(size > _SIGNIFICANT_EFFECT * (estimate.error or 0.0))


def readout_shares(estimate: Estimate) -> dict[int, float]:
    """Split a result of a `ReadoutEffect` among the qubits that are read.

    Only the phase is measured separately for each of these qubits. Other results are split equally.

    Returns:
        Each read qubit's contribution, in the result's unit.
    """
    read = estimate.qubits[1:]
    shares = estimate.extra.get("shares") or [estimate.value / len(read)] * len(read)
    return dict(zip(read, shares, strict=True))


def durations_on(qubit: int, listed: Sequence[Sequence[Any]]) -> tuple[GateDuration, ...]:
    """Return those of the `listed` (name, qubits, seconds) whose first qubit is `qubit`."""
    return tuple(
        (name, tuple(on), float(seconds)) for name, on, seconds in listed if on[0] == qubit
    )


def plain_estimates(estimates: Sequence[Estimate]) -> tuple[Estimate, ...]:
    """Return the results in a form that survives a round trip through JSON unchanged.

    Results without a finite value are dropped, and so are `chisq` and most entries of `extra`.
    """
    return tuple(
        replace(
            estimate,
            value=_plain(estimate.value),
            qubits=tuple(map(int, estimate.qubits)),
            error=_plain(estimate.error),
            chisq=None,
            extra={k: _plain(v) for k, v in estimate.extra.items() if k in _kept_extras(estimate)},
        )
        for estimate in estimates
        if _plain(estimate.value) is not None
    )


def _kept_extras(estimate: Estimate) -> tuple[str, ...]:
    """Return the keys of `extra` that describe the device, and not just one run's evidence."""
    if estimate.name == VERDICT:
        of_the_test = "preparation", "evidence", "p_value", "tested"
        return *of_the_test, "source", "sources", "memoryless_error"
    return "mechanism", "sources", "pulses", "instruction", "shares", "echoed"


def _plain(value: Any) -> Any:
    """Convert to JSON's types, recursively. NaN, infinite and huge floats become None."""
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not abs(value) < LARGEST_NUMBER else value


def _as_pair(number: complex) -> Complex:
    return float(number.real), float(number.imag)

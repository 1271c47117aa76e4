"""The parts of a `DeviceNoise`. Each is what one run found about one subject, in SI units.

A part is taken or left as a whole, because its values were fitted together. ``noise.json`` holds
the fields under their names here, so none is ever renamed.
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

# The date of a part until it is read from its run, which is what knows the date.
UNDATED = datetime.fromtimestamp(0, UTC)
# The chance that a qubit reads 1 although it is in |0⟩, and the reverse.
ReadoutError = tuple[float, float]
# A gate's name, qubits and seconds.
GateDuration = tuple[str, tuple[int, ...], float]
# The errors of a part's rate and of its terms' values, in that order. Each row is one standard
# error in a direction that is independent of the others. Earlier releases kept none.
Deviations = tuple[tuple[float, ...], ...]
# The real and the imaginary part.
Complex = tuple[float, float]

# The `fit` of a part that was made from the result of a stock experiment.
STOCK_FIT = "stock"
# A larger value or error counts as unknown, since its square could overflow.
LARGEST_NUMBER = 1e100
# A readout's effect is real from so many standard errors. Chance gives that to one value in 2,000.
_SIGNIFICANT_EFFECT = 3.5


class Support(StrEnum):
    """How well a run supports a part, from the least up."""

    UNMEASURED = auto()
    # Measured in passing, such as the T1 of a spectator, or the dephasing by an echo alone.
    INDIRECT = auto()
    DOUBTED = auto()
    GOOD = auto()

    @property
    def rank(self) -> int:
        """Its place in that order."""
        return list(Support).index(self)


@dataclass(frozen=True)
class Access:
    """What a command needs, besides the backend's name, to measure the same device again.

    Attributes:
        realistic_seed: The seed from which a realistic simulator drew its noise.
        account: The name of a saved IBM account.
        instance: The IBM instance that paid.
    """

    realistic_seed: int | None = None
    account: str | None = None
    instance: str | None = None

    @property
    def flags(self) -> list[str]:
        """The words of the command line that say this."""
        if self.realistic_seed is not None:
            return ["--realistic", "--seed", str(self.realistic_seed)]
        given = {"--account": self.account, "--instance": self.instance}
        return [word for flag, value in given.items() if value for word in (flag, value)]


@dataclass(frozen=True)
class NoiseTerm:
    """A mechanism that a fit has found.

    Attributes:
        mechanism: Its name in `MECHANISMS`.
        values: Its parameters, with frequencies in rad/s.
        cause: Its column of the error budget.
    """

    mechanism: str
    values: dict[str, float]
    cause: str

    @classmethod
    def of(cls, term: Term, cause: str) -> Self:
        """The record of a term of a model in SI units."""
        return cls(term.mechanism.name, {k: float(v) for k, v in term.values.items()}, cause)

    @property
    def term(self) -> Term:
        """The mechanism with its values, as an `Environment` takes it."""
        return Term(MECHANISMS[self.mechanism], self.values)

    @property
    def takes_energy(self) -> bool:
        """Whether it changes how the qubit relaxes."""
        return self.term.exchanges or self.term.bends_relaxation


@dataclass(frozen=True)
class FittedKernel:
    """A memory kernel that does not follow from the model, with its mode's frequency in rad/s."""

    poles: tuple[Complex, ...]
    residues: tuple[Complex, ...]
    delta: Complex
    route: str
    frequency: float = 0.0

    @classmethod
    def of(cls, kernel: MemoryKernel, frequency: float = 0.0) -> Self:
        """The record of a kernel, without its band."""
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
    """What all parts have.

    Attributes:
        estimates: Its results, under the names and with the errors of the run's rows.
        doubts: Why what is built from it may be wrong. A result can also be bad by itself, as T1
            is beside a defect that the model describes well.
        fit: What tells two fits of one qubit in one run apart.
        run: The id of that run.
        in_survey: Whether its tests allow for the many qubits of a chip.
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
        """Equal for the parts that describe the same thing."""
        return self.subject, self.qubits

    def estimate(self, name: str) -> Estimate | None:
        """Its first result with that name."""
        return next((estimate for estimate in self.estimates if estimate.name == name), None)


@dataclass(frozen=True, kw_only=True)
class Relaxation(Part):
    """How a qubit loses energy.

    Attributes:
        rate: γ↓ in 1/s, without what a defect takes or a second state adds.
        thermal_population: The excited population that it tends to, as fitted.
        is_heated: Whether that population is significant.
        kernel: k₁, if a sum of exponentials fits better than the model.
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
    """How a qubit precesses and loses its phase, with the verdict on its memory.

    Attributes:
        frequency: In rad/s from the drive, with all neighbours in |0⟩.
        dephasing: The rate 2γφ in 1/s. With `includes_relaxation`, it is all of 1/T2.
        includes_relaxation: Whether the run did not measure T1.
        has_ramsey_sweep: False if the run had only echoes.
        prepared: The excited population that each coupled spectator was given.
        kernel: k₂, if it does not follow from the model.
        pulse_loss: The share of a Bloch vector that a π pulse takes, and `pulse_time` its seconds.
        sweep_length: The seconds of the main sweep, and `longest_delay` those of any.
        predicts_idles: Whether the model is certain enough to choose pulses by.
        advice_time: The length of the idle that the run's advice is for.
        advice_doubts: Why its advice may be wrong, or is missing.
        advice_notes: What a reader must know of it.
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
    """The ZZ between two qubits, of which the lower comes first.

    Attributes:
        f_zz: In Hz.
        is_attributed: False for a line that may as well be that of a hidden two-state system.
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
        """The coupling from a result in Hz, which may be NaN or name several neighbours."""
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
    """The imperfections of a qubit's preparation, gates and readout, which its twin gets.

    Attributes:
        over_rotation: The share by which its pulses turn too far.
        crosstalk: Each other qubit whose excitation shifts its chance of reading 1, and the shift.
        gate_durations: Those of the listed gates that start on it.
    """

    subject: Literal["gates_and_readout"] = "gates_and_readout"
    readout_error: ReadoutError | None = None
    preparation_error: float = 0.0
    over_rotation: float = 0.0
    crosstalk: tuple[tuple[int, float], ...] = ()
    gate_durations: tuple[GateDuration, ...] = ()


@dataclass(frozen=True, kw_only=True)
class EchoTime(Part):
    """The T2 of a Hahn echo."""

    subject: Literal["echo"] = "echo"


@dataclass(frozen=True, kw_only=True)
class TrainTimes(Part):
    """The T2 under trains of pulses."""

    subject: Literal["trains"] = "trains"


@dataclass(frozen=True, kw_only=True)
class Stability(Part):
    """Whether a qubit held still during its run."""

    subject: Literal["stability"] = "stability"


@dataclass(frozen=True, kw_only=True)
class MemoryTest(Part):
    """A verdict without a model of the coherence, for one `preparation` of the spectators."""

    subject: Literal["memory_test"] = "memory_test"
    preparation: str = ""

    @property
    def key(self) -> tuple:
        """Each preparation is a subject of its own."""
        return self.subject, self.qubits, self.preparation


@dataclass(frozen=True, kw_only=True)
class ReadoutEffect(Part):
    """What one readout of the other `qubits` does to the first."""

    subject: Literal["readout_effect"] = "readout_effect"

    @property
    def significant_phase(self) -> Estimate | None:
        """Its phase, if that is good and differs from zero."""
        phase = self.estimate(READOUT_PHASE)
        return phase if phase and is_readout_effect(phase) else None


AnyPart = (
    Relaxation
    | Coherence
    | ZZCoupling
    | GatesAndReadout
    | EchoTime
    | TrainTimes
    | Stability
    | MemoryTest
    | ReadoutEffect
)


SUBJECTS: dict[type[Part], str] = {kind: kind.subject for kind in get_args(AnyPart)}


def is_readout_effect(estimate: Estimate) -> bool:
    """Whether a result of a `ReadoutEffect` shows an effect. A chance can only be positive."""
    size = abs(estimate.value) if estimate.name == READOUT_PHASE else estimate.value
    return not estimate.doubts and bool(size > _SIGNIFICANT_EFFECT * (estimate.error or 0.0))


def readout_shares(estimate: Estimate) -> dict[int, float]:
    """A result of a `ReadoutEffect` by the qubit that is read. Only a phase has unequal shares."""
    read = estimate.qubits[1:]
    shares = estimate.extra.get("shares") or [estimate.value / len(read)] * len(read)
    return dict(zip(read, shares, strict=True))


def durations_on(qubit: int, listed: Sequence[Sequence[Any]]) -> tuple[GateDuration, ...]:
    """The listed gates whose first qubit is this one, with their seconds."""
    return tuple(
        (name, tuple(on), float(seconds)) for name, on, seconds in listed if on[0] == qubit
    )


def plain_estimates(estimates: Sequence[Estimate]) -> tuple[Estimate, ...]:
    """The estimates that have a value, in a form that comes back from JSON unchanged."""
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
    """The entries of `extra` that describe the device. The others are evidence of one run."""
    if estimate.name == VERDICT:
        of_the_test = "preparation", "evidence", "p_value", "tested"
        return *of_the_test, "source", "sources", "memoryless_error"
    return "mechanism", "sources", "pulses", "instruction", "shares", "echoed"


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not abs(value) < LARGEST_NUMBER else value


def _as_pair(number: complex) -> Complex:
    return float(number.real), float(number.imag)

"""What the readout of other qubits does to an idle one.

Each idle across n readouts is paired with one across delays of equal length. Their ratio is the
n-th power of the factor λ·exp(iφ) that one readout gives.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import lmfit
import numpy as np
from scipy.stats import chi2

from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.data.pulse_names import FREE, WAIT, parse_repeat
from qiskit_nonmarkov.inference.core.findings import Context, Findings
from qiskit_nonmarkov.inference.core.readout import Readout
from qiskit_nonmarkov.inference.outputs.rows import row
from qiskit_nonmarkov.inference.quality.judge import Concern, Judge
from qiskit_nonmarkov.results.artifacts import Artifact, ReadoutCurve, ReadoutCurves
from qiskit_nonmarkov.results.estimate import Estimate, Judged
from qiskit_nonmarkov.results.reasons import Reasons, Why, because, when
from qiskit_nonmarkov.results.released_names import READOUT_DEPHASING, READOUT_FLIP, READOUT_PHASE
from qiskit_nonmarkov.results.result_table import Basis

# What is measured in place of a coherence, to count the flips.
POPULATION = "population"
# The place of a setting's expectation value in a vector of two, by its preparation and basis.
_COMPONENTS = {("Xp", "X"): 0, ("Xp", "Y"): 1, ("Zp", "Z"): 0, ("Zm", "Z"): 1}


class Series(NamedTuple):
    """Circuits that differ only in the number of readouts.

    Attributes:
        kind: `POPULATION`, or the family of the idle qubit's pulses.
        read: The positions of those of its sources that are read.
        state: What the sources are prepared in.
    """

    kind: str
    read: tuple[int, ...]
    state: str


class Point(NamedTuple):
    """⟨X⟩ + i⟨Y⟩, or the contrast of |0⟩ and |1⟩, with the variances of its two parts."""

    value: complex
    variances: np.ndarray


class Pair(NamedTuple):
    """One idle with so many readouts, and the same idle without them."""

    readouts: int
    read: Point
    unread: Point


class Slots:
    """Which qubits each row of a dataset reads during its idle, and how often."""

    def __init__(self, dataset: Dataset) -> None:
        names, which = np.unique(dataset.pulses, return_inverse=True)
        repeats = [parse_repeat(name) for name in names]
        self.counts = np.array([repeat.times if repeat else 0 for repeat in repeats])[which]
        self.is_read = np.array([bool(repeat and repeat.name != WAIT) for repeat in repeats])[which]
        self.instructions = sorted({repeat.name for repeat in repeats if repeat} - {WAIT})


def paired_series(
    dataset: Dataset, slots: Slots, position: int, sources: Sequence[int], readout: Readout
) -> dict[Series, list[Pair]]:
    """Each series of the qubit at `position`, whose `sources` are positions too."""
    counts = dataset.histogram([position])
    sums: dict[tuple[Series, int], np.ndarray] = defaultdict(lambda: np.zeros((2, 2)))
    is_idle = (slots.counts[:, position] == 0) & slots.counts[:, sources].all(axis=1)
    for circuit in np.flatnonzero(is_idle & slots.counts.any(axis=1)):
        prep = dataset.preps[circuit, position]
        basis = dataset.bases[circuit, position]
        read = tuple(k for k in sources if slots.is_read[circuit, k])
        # A circuit that reads only distant qubits tells nothing, and is no reference either.
        if (prep, basis) not in _COMPONENTS or (slots.is_read[circuit].any() and not read):
            continue
        family = str(dataset.pulses[circuit, position]).rstrip("0123456789")
        series = Series(
            POPULATION if basis == "Z" else family, read, dataset.preps[circuit, sources[0]]
        )
        sums[series, int(slots.counts[circuit].max())][_COMPONENTS[prep, basis]] += counts[circuit]
    points = {
        key: _point(summed, key[0].kind, readout)
        for key, summed in sums.items()
        if summed.sum(axis=1).all()
    }
    found = defaultdict(list)
    for (series, readouts), point in sorted(points.items(), key=lambda entry: entry[0]):
        if series.read and (unread := points.get((series._replace(read=()), readouts))):
            found[series].append(Pair(readouts, point, unread))
    return dict(found)


def _point(counts: np.ndarray, kind: str, readout: Readout) -> Point:
    """The contrast of the readout cancels in a pair, but its offset does not."""
    shots = counts.sum(axis=1)
    means = (counts[:, 0] - counts[:, 1]) / shots
    smoothed = (counts[:, 1] + 0.5) / (shots + 1)
    variances = 4 * smoothed * (1 - smoothed) / shots
    if kind == POPULATION:
        return Point(complex(means[0] - means[1]), np.full(2, variances.sum()))
    return Point(complex(*(means - readout.offset)), variances)


# The scan for a start turns the longest idle by this many radians from one phase to the next.
_PHASE_STEP = 0.15
# It tries these sizes of what the readouts of that idle leave.
_TOTAL_SIZES = np.array([1.0, 0.7, 0.4, 0.15, 0.02, 1e-6])
# Noise can make a size seem larger than 1, and an estimate that is cut there would be biased.
_LARGEST_SIZE = 1.5
# Beyond this many standard errors, a phase that fits is another solution, and not the same.
_SAME_SOLUTION = 6.0


@dataclass(frozen=True)
class ReadoutFactor:
    """The fit of one or more series.

    Attributes:
        phase: φ and its standard error.
        loss: (1 − λ)/2 and its standard error.
        lead: By how much χ² the best other solution for the phase lags.
    """

    phase: tuple[float, float]
    loss: tuple[float, float]
    chisq: float
    freedom: int
    lead: float

    @property
    def p_value(self) -> float:
        """The p-value of the hypothesis that every readout does the same."""
        return float(chi2.sf(self.chisq, self.freedom)) if self.freedom > 0 else 1.0


def fitted_factor(
    pairs: Sequence[Pair], offset_error: float, *, turns: bool = True
) -> ReadoutFactor:
    """What one readout multiplies a Bloch component by. Without `turns`, its phase is 0."""
    residuals = _Residuals(pairs, offset_error)
    longest = max(pair.readouts for pair in pairs)
    phases = np.arange(-np.pi, np.pi, _PHASE_STEP / longest) if turns else np.zeros(1)
    sizes = _TOTAL_SIZES ** (1 / longest)
    scan = (residuals(np.outer(sizes, np.exp(1j * phases))) ** 2).sum(axis=-1)
    row, column = np.unravel_index(scan.argmin(), scan.shape)
    parameters = lmfit.Parameters()
    # The solver takes its first steps in proportion to the values, so none starts at zero.
    parameters.add("shifted_phase", phases[column] + 2 * np.pi, vary=turns)
    parameters.add("size", sizes[row], min=-_LARGEST_SIZE, max=_LARGEST_SIZE)
    result = lmfit.minimize(
        lambda trial: residuals(
            np.array(trial["size"] * np.exp(1j * trial["shifted_phase"].value))
        ),
        parameters,
        scale_covar=False,
    )
    shifted = result.params["shifted_phase"]
    size = result.params["size"]
    phase = float(np.angle(np.sign(size.value) * np.exp(1j * shifted.value)))
    phase_error = shifted.stderr or np.inf
    is_other = np.abs(np.angle(np.exp(1j * (phases - phase)))) > _SAME_SOLUTION * phase_error
    return ReadoutFactor(
        phase=(phase, phase_error),
        loss=((1 - abs(size.value)) / 2, (size.stderr or np.inf) / 2),
        chisq=float(result.chisqr),
        freedom=(1 + turns) * (len(pairs) - 1),
        lead=float(scan[:, is_other].min(initial=np.inf) - result.chisqr),
    )


class _Residuals:
    """read − factorⁿ·unread in standard errors. So the true coherences need no parameters.

    An error of the readout's offset adds the same to every ⟨X⟩ and ⟨Y⟩. It is fitted with a prior.
    """

    def __init__(self, pairs: Sequence[Pair], offset_error: float) -> None:
        self._counts = np.array([pair.readouts for pair in pairs])
        self._read = np.array([pair.read.value for pair in pairs])
        self._unread = np.array([pair.unread.value for pair in pairs])
        self._read_variances = np.transpose([pair.read.variances for pair in pairs])
        self._unread_variances = np.transpose([pair.unread.variances for pair in pairs])
        self._offset_error = offset_error

    def __call__(self, factors: np.ndarray) -> np.ndarray:
        """Of shape (*factors.shape, 2 × pairs + 1). The last is that of the offset."""
        ratios = factors[..., None] ** self._counts
        gaps = self._in_standard_errors(self._read - ratios * self._unread, ratios)
        slopes = self._in_standard_errors(self._offset_error * (1 + 1j) * (1 - ratios), ratios)
        curvature = 1 + np.sum(slopes**2, axis=-1, keepdims=True)
        offset = np.sum(slopes * gaps, axis=-1, keepdims=True) / curvature
        return np.concatenate([gaps - offset * slopes, offset], axis=-1)

    def _in_standard_errors(self, gaps: np.ndarray, ratios: np.ndarray) -> np.ndarray:
        """Each complex gap as two numbers whose shot noise is independent and of size 1."""
        along, across = self._unread_variances
        real, imaginary = self._read_variances
        real = real + ratios.real**2 * along + ratios.imag**2 * across
        imaginary = imaginary + ratios.imag**2 * along + ratios.real**2 * across
        shared = ratios.real * ratios.imag * (along - across)
        first = gaps.real / np.sqrt(real)
        second = (gaps.imag - shared / real * gaps.real) / np.sqrt(imaginary - shared**2 / real)
        return np.concatenate([first, second], axis=-1)


ECHOES = ("cpmg", "pdd")

# With two such tests, one qubit in a thousand is doubted by chance.
_LINEARITY_LEVEL = 5e-4
# A ratio of mere noise can look precise, so chance must hardly ever pass for a coherence.
_COHERENCE_LEVEL = 1e-6
# The χ² that one factor for both states may cost. Chance exceeds it for one qubit in a hundred.
_STATES_DIFFER = 9.2
# Another phase must fit worse by this much χ².
_CLEAR_LEAD = 12.0

_NOT_MEASURED = Judged(np.nan, np.nan, because(Why.NOTHING_READ))


def why_no_readouts(dataset: Dataset) -> str | None:
    """What the dataset lacks for this analysis, if anything."""
    return None if dataset.has_readouts else "it needs idles during which other qubits are read"


def analyse_readouts(dataset: Dataset, context: Context) -> Findings:
    """The phase, the dephasing and the flips of the first of the context's `read_qubits`."""
    group = context.read_qubits
    slots = Slots(dataset)
    position, *sources = map(dataset.qubits.index, group)
    readout = Readout.of(dataset, position, context.readouts)
    series = paired_series(dataset, slots, position, sources, readout)
    judge = Judge([Concern(Basis.SIGNAL, readout.doubts), *context.concerns])
    extra = {"instruction": " ".join(slots.instructions)}
    estimates = [
        replace(estimate, extra=estimate.extra | extra)
        for estimate in _QubitEffects(series, tuple(sources), readout, judge).rows(group)
    ]
    curves: ReadoutCurves = {
        "coherence": _ratios(series.get(Series(FREE, tuple(sources), "Zp"), [])),
        "population": _ratios(series.get(Series(POPULATION, tuple(sources), "Zp"), [])),
    }
    return Findings(estimates, [Artifact("readout_curves", group[:1], curves)])


def _ratios(pairs: Sequence[Pair]) -> ReadoutCurve:
    pairs = [pair for pair in pairs if pair.unread.value]
    unread = np.array([pair.unread.value for pair in pairs], dtype=complex)
    ratio = np.array([pair.read.value for pair in pairs]) / unread
    variance = np.array([pair.read.variances.mean() for pair in pairs])
    variance = variance + np.abs(ratio) ** 2 * [pair.unread.variances.mean() for pair in pairs]
    return {
        "readouts": np.array([pair.readouts for pair in pairs], dtype=int),
        "ratio": ratio,
        "error": np.sqrt(variance) / np.abs(unread),
    }


class _QubitEffects:
    def __init__(
        self,
        series: Mapping[Series, list[Pair]],
        sources: tuple[int, ...],
        readout: Readout,
        judge: Judge,
    ) -> None:
        self._judge = judge
        self._series = series
        self._sources = sources
        # A calibration takes a failed X gate for a false 0, so any part of that may be no offset.
        self._offset_error = float(np.hypot(readout.stderr, readout.errors[1]))

    def rows(self, qubits: tuple[int, ...]) -> list[Estimate]:
        phase, dephasing = self._effect(FREE, self._sources)
        echoes = {family: self._effect(family, self._sources) for family in ECHOES}
        phase_extra: dict[str, Any] = {"echoed": _good({k: echo[0] for k, echo in echoes.items()})}
        phase_extra["shares"] = self._shares(phase)
        echoed = _good({family: echo[1] for family, echo in echoes.items()})
        return [
            row(READOUT_PHASE, phase, qubits, **phase_extra),
            row(READOUT_DEPHASING, dephasing, qubits, echoed=echoed),
            row(READOUT_FLIP, self._effect(POPULATION, self._sources)[1], qubits),
        ]

    def _effect(self, kind: str, read: tuple[int, ...]) -> tuple[Judged, Judged]:
        """The phase and the loss, from both states of the sources as far as they agree."""
        ground, excited = (
            self._series.get(Series(kind, read, state), []) for state in ("Zp", "Zm")
        )
        if not ground:
            return _NOT_MEASURED, _NOT_MEASURED
        turns = kind != POPULATION
        fit = partial(fitted_factor, offset_error=self._offset_error * turns, turns=turns)
        alone = fit(ground)
        if turns and not _has_coherence(ground, self._offset_error):
            return self._judged(alone, objections=because(Why.NO_COHERENCE))
        if not excited:
            return self._judged(alone)
        joint = fit(ground + excited)
        other = fit(excited)
        # Readouts can change how an excited neighbour decays, and so its ZZ. One in |0⟩ has none.
        gap = joint.chisq - alone.chisq - other.chisq
        if gap < _STATES_DIFFER and other.p_value > _LINEARITY_LEVEL:
            return self._judged(joint)
        return self._judged(
            alone, because(Why.DEPENDS_ON_STATE, phase=other.phase[0], loss=other.loss[0])
        )

    def _judged(
        self, factor: ReadoutFactor, notes: Reasons = (), objections: Reasons = ()
    ) -> tuple[Judged, Judged]:
        """The phase and the loss of one fit. A loss of population is judged as one of coherence."""
        objections = objections or when(factor.p_value < _LINEARITY_LEVEL, Why.NOT_LINEAR)
        ambiguity = when(factor.lead < _CLEAR_LEAD, Why.PHASE_AMBIGUOUS)
        judge = replace(
            self._judge, chisq=factor.chisq / factor.freedom if factor.freedom else None
        )
        return (
            judge(READOUT_PHASE, *factor.phase, objections=objections or ambiguity, notes=notes),
            judge(READOUT_DEPHASING, *factor.loss, objections=objections, notes=notes),
        )

    def _shares(self, total: Judged) -> list[float]:
        """The phase from each source. Those that are only read together get equal parts."""
        shares = dict.fromkeys(self._sources, 0.0)
        for read in {series.read for series in self._series} - {self._sources}:
            if not (phase := self._effect(FREE, read)[0]).doubts:
                shares |= dict.fromkeys(read, phase.value / len(read))
        # All together are measured far better than any alone.
        lacking = np.nan_to_num(total.value) - sum(shares.values())
        return [float(share + lacking / len(shares)) for share in shares.values()]


def _has_coherence(pairs: Sequence[Pair], offset_error: float) -> bool:
    """Whether the idles without readouts show more than shot noise and the readout's offset."""
    references = [pair._replace(read=pair.unread) for pair in pairs]
    from_zero = _Residuals(references, offset_error)(np.array(0.0))
    return chi2.sf(from_zero @ from_zero, 2 * len(pairs)) < _COHERENCE_LEVEL


def _good(values: Mapping[str, Judged]) -> dict[str, list[float]]:
    return {
        k: [float(judged.value), float(judged.error or 0)]
        for k, judged in values.items()
        if not judged.doubts
    }

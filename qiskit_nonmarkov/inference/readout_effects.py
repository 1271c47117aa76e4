"""The phase, dephasing and bit flips that the readout of other qubits causes on an idle qubit.

Each idle across n readouts is paired with an idle across delays of the same length. Detuning, decay
and ZZ cancel in the ratio of their coherences c = ⟨X⟩ + i⟨Y⟩, which leaves

    c_read(n) / c_unread(n) = (λ·exp(iφ))ⁿ.

One readout thus turns the qubit by φ, and flips its phase with the probability (1 − λ)/2. The same
ratio for the contrast between |0⟩ and |1⟩ gives the probability of a bit flip.

The qubits that are read are called sources. `paired_series` sorts the circuits into pairs,
`fitted_factor` fits λ and φ, and `analyse_readouts` is the entry point.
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

# The kind of series that measures the contrast of |0⟩ and |1⟩, and so counts bit flips.
POPULATION = "population"
# Each point is made of two circuits. This says which of the two a preparation and a basis give.
_COMPONENTS = {("Xp", "X"): 0, ("Xp", "Y"): 1, ("Zp", "Z"): 0, ("Zm", "Z"): 1}


class Series(NamedTuple):
    """The label of a set of circuits that differ only in the number of readouts.

    Attributes:
        kind: `POPULATION`; or, for a coherence, the name of the idle qubit's pulse sequence without
            its number of pulses.
        read: The positions of the sources that are read. It is empty for the reference circuits.
        state: The label of the state in which the sources are prepared, "Zp" or "Zm".
    """

    kind: str
    read: tuple[int, ...]
    state: str


class Point(NamedTuple):
    """One measured value of the idle qubit.

    Attributes:
        value: The coherence ⟨X⟩ + i⟨Y⟩, or the difference of ⟨Z⟩ between |0⟩ and |1⟩.
        variances: The shot noise of the real and of the imaginary part, of shape (2,).
    """

    value: complex
    variances: np.ndarray


class Pair(NamedTuple):
    """An idle across `readouts` readouts (`read`), and its reference across delays (`unread`)."""

    readouts: int
    read: Point
    unread: Point


class Slots:
    """What each qubit does during the idle of each circuit, as its pulse name says.

    A source has slots as long as a readout. It is either read in all of them, or waits.

    Attributes:
        counts: The number of slots, of shape (rows, qubits). It is 0 for an idle qubit.
        is_read: Whether the slots hold readouts and not delays, of the same shape.
        instructions: The names of the measurement instructions that occur.
    """

    def __init__(self, dataset: Dataset) -> None:
        names, which = np.unique(dataset.pulses, return_inverse=True)
        repeats = [parse_repeat(name) for name in names]
        self.counts = np.array([repeat.times if repeat else 0 for repeat in repeats])[which]
        self.is_read = np.array([bool(repeat and repeat.name != WAIT) for repeat in repeats])[which]
        self.instructions = sorted({repeat.name for repeat in repeats if repeat} - {WAIT})


def paired_series(
    dataset: Dataset, slots: Slots, position: int, sources: Sequence[int], readout: Readout
) -> dict[Series, list[Pair]]:
    """Pair each idle across readouts with its reference, and group the pairs by series.

    Args:
        dataset: The counts of the run.
        slots: The readouts in each circuit of the dataset.
        position: The idle qubit's position in the dataset.
        sources: The positions of the qubits that are read beside it.
        readout: The idle qubit's readout errors.

    Returns:
        The pairs of each series, by increasing number of readouts. An idle that lacks its reference
        or one of its two circuits is left out.
    """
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
    """Return the point that two circuits give, from counts of shape (circuits, outcomes).

    The contrast of the qubit's readout cancels in a pair's ratio. Its offset does not, so that is
    subtracted from a coherence here. In the difference of two populations it drops out.
    """
    shots = counts.sum(axis=1)
    means = (counts[:, 0] - counts[:, 1]) / shots
    smoothed = (counts[:, 1] + 0.5) / (shots + 1)
    variances = 4 * smoothed * (1 - smoothed) / shots
    if kind == POPULATION:
        return Point(complex(means[0] - means[1]), np.full(2, variances.sum()))
    return Point(complex(*(means - readout.offset)), variances)


# The step of the scan over φ, as the radians by which it turns the longest idle.
_PHASE_STEP = 0.15
# The scan tries these values of λⁿ, where n is the number of readouts in the longest idle.
_TOTAL_SIZES = np.array([1.0, 0.7, 0.4, 0.15, 0.02, 1e-6])
# The bound on λ. Noise can make λ seem larger than 1, and cutting it there would bias it.
_LARGEST_SIZE = 1.5
# A phase this many standard errors from the best one counts as another solution.
_SAME_SOLUTION = 6.0


@dataclass(frozen=True)
class ReadoutFactor:
    """The fitted factor λ·exp(iφ) by which one readout multiplies a coherence or a contrast.

    Attributes:
        phase: φ in radians, between −π and π, and its standard error.
        loss: The probability of a flip, (1 − λ)/2, and its standard error.
        chisq: The χ² of the fit, not reduced.
        freedom: Its degrees of freedom.
        lead: How much higher χ² is at the best other solution for the phase.
    """

    phase: tuple[float, float]
    loss: tuple[float, float]
    chisq: float
    freedom: int
    lead: float

    @property
    def p_value(self) -> float:
        """The p-value of the hypothesis that n readouts act as the n-th power of one factor."""
        return float(chi2.sf(self.chisq, self.freedom)) if self.freedom > 0 else 1.0


def fitted_factor(
    pairs: Sequence[Pair], offset_error: float, *, turns: bool = True
) -> ReadoutFactor:
    """Fit read = (λ·exp(iφ))ⁿ · unread to pairs with different numbers n of readouts.

    χ² has many minima in φ, so a scan over φ and λ gives lmfit its start.

    Args:
        pairs: The idles and their references.
        offset_error: The standard error of the offset of the idle qubit's readout.
        turns: Whether φ is fitted. It is held at 0 for a population.
    """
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
    """The residuals read − factorⁿ·unread, in units of their shot noise.

    Written as a difference, they need no parameters for the true coherences, and stay finite where
    the reference has decayed. An error of the readout's offset adds the same amount to every ⟨X⟩
    and ⟨Y⟩. It enters linearly, so it is solved for at each factor, with a prior of width
    `offset_error`.
    """

    def __init__(self, pairs: Sequence[Pair], offset_error: float) -> None:
        self._counts = np.array([pair.readouts for pair in pairs])
        self._read = np.array([pair.read.value for pair in pairs])
        self._unread = np.array([pair.unread.value for pair in pairs])
        self._read_variances = np.transpose([pair.read.variances for pair in pairs])
        self._unread_variances = np.transpose([pair.unread.variances for pair in pairs])
        self._offset_error = offset_error

    def __call__(self, factors: np.ndarray) -> np.ndarray:
        """Return the residuals for an array of complex factors.

        Returns:
            An array of shape (*factors.shape, 2 × pairs + 1). The last residual is the offset's
            prior.
        """
        ratios = factors[..., None] ** self._counts
        gaps = self._in_standard_errors(self._read - ratios * self._unread, ratios)
        slopes = self._in_standard_errors(self._offset_error * (1 + 1j) * (1 - ratios), ratios)
        curvature = 1 + np.sum(slopes**2, axis=-1, keepdims=True)
        offset = np.sum(slopes * gaps, axis=-1, keepdims=True) / curvature
        return np.concatenate([gaps - offset * slopes, offset], axis=-1)

    def _in_standard_errors(self, gaps: np.ndarray, ratios: np.ndarray) -> np.ndarray:
        """Whiten complex residuals: turn each into two independent numbers of unit variance.

        The reference's noise is rotated by `ratios`, which correlates the real and imaginary parts.
        """
        along, across = self._unread_variances
        real, imaginary = self._read_variances
        real = real + ratios.real**2 * along + ratios.imag**2 * across
        imaginary = imaginary + ratios.imag**2 * along + ratios.real**2 * across
        shared = ratios.real * ratios.imag * (along - across)
        first = gaps.real / np.sqrt(real)
        second = (gaps.imag - shared / real * gaps.real) / np.sqrt(imaginary - shared**2 / real)
        return np.concatenate([first, second], axis=-1)


# The sequences of two X pulses in each readout, under which the effect is also measured.
ECHOES = ("cpmg", "pdd")

# The p-value below which the ratio is no power of one factor. With a test for the coherence and one
# for the population, one qubit in a thousand is doubted by chance.
_LINEARITY_LEVEL = 5e-4
# The p-value at which the references show a coherence. It is strict, because a ratio of pure noise
# can look precise.
_COHERENCE_LEVEL = 1e-6
# The rise in χ² from which sources in |0⟩ and in |1⟩ need separate factors: p = 0.01 for two
# parameters.
_STATES_DIFFER = 9.2
# The phase is ambiguous unless every other solution is worse by this much in χ².
_CLEAR_LEAD = 12.0

_NOT_MEASURED = Judged(np.nan, np.nan, because(Why.NOTHING_READ))


def why_no_readouts(dataset: Dataset) -> str | None:
    """Return what the dataset lacks for this analysis, or None if it lacks nothing."""
    return None if dataset.has_readouts else "it needs idles during which other qubits are read"


def analyse_readouts(dataset: Dataset, context: Context) -> Findings:
    """Return what one readout of its sources does to an idle qubit.

    Args:
        dataset: The counts of the run.
        context: Its `read_qubits` are the idle qubit, followed by the sources.

    Returns:
        The rows ``readout_phase``, ``readout_dephasing`` and ``readout_flip``, and the artifact
        ``readout_curves``.
    """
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
    """Return the ratio read/unread of each pair with its standard error, for a figure."""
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
    """Fits and judges the series of one idle qubit."""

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
        # A calibration counts a failed X gate as a false 0. So the offset may be wrong by as much
        # as P(0|1).
        self._offset_error = float(np.hypot(readout.stderr, readout.errors[1]))

    def rows(self, qubits: tuple[int, ...]) -> list[Estimate]:
        """Return the three result rows. `qubits` has the idle qubit, followed by its sources."""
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
        """Return the phase and the flip probability of one kind of series.

        The sources were prepared in |0⟩ and in |1⟩, and both are fitted together if they agree. If
        not, the result is that of |0⟩, and a note gives the other. If the references show nothing
        but the readout's offset, as on a qubit whose gates fail, both values are bad.

        Args:
            kind: See `Series`.
            read: The positions of the sources that are read.
        """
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
        """Judge the phase and the flip probability of one fit.

        Both are bad if the ratio is no power of one factor, since the effects of several readouts
        then do not add up. The phase is also bad if another phase fits nearly as well. A bit flip
        has the same limit on its error as a phase flip, and is judged under that name.
        """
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
        """Split the `total` phase among the sources, and return the radians of each.

        Sources that are only ever read together get equal parts.
        """
        shares = dict.fromkeys(self._sources, 0.0)
        for read in {series.read for series in self._series} - {self._sources}:
            if not (phase := self._effect(FREE, read)[0]).doubts:
                shares |= dict.fromkeys(read, phase.value / len(read))
        # The total is measured far better than any share, so the shares are made to add up to it.
        lacking = np.nan_to_num(total.value) - sum(shares.values())
        return [float(share + lacking / len(shares)) for share in shares.values()]


def _has_coherence(pairs: Sequence[Pair], offset_error: float) -> bool:
    """Return whether the reference idles show more than shot noise and the readout's offset."""
    references = [pair._replace(read=pair.unread) for pair in pairs]
    from_zero = _Residuals(references, offset_error)(np.array(0.0))
    return chi2.sf(from_zero @ from_zero, 2 * len(pairs)) < _COHERENCE_LEVEL


def _good(values: Mapping[str, Judged]) -> dict[str, list[float]]:
    """Return [value, error] for each good value, as plain numbers for a row's `extra`."""
    return {
        k: [float(judged.value), float(judged.error or 0)]
        for k, judged in values.items()
        if not judged.doubts
    }

"""Compatibility with earlier releases: write the artifacts they promised, and read their runs.

Releases 0.1 to 0.3 kept a fit in up to four artifacts (`RELEASED_MODELS`), and its doubts only as
words. Users' programs may read those artifacts, so `released_artifacts` still writes them, as views
of the `DeviceNoise`. In the other direction, `parts_of_an_earlier_run` builds the records of a
`DeviceNoise` from a run that has only those artifacts, without a new fit.

A *term* is one noise mechanism with its fitted values, in rad/s and 1/s. An *entry* is one qubit's
dictionary in the artifact ``device_model``. It holds the simulator's arguments, in Hz and seconds.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import astuple, replace
from typing import Any

import numpy as np

from qiskit_nonmarkov.inference.decide.relaxation import as_time
from qiskit_nonmarkov.noise.assignment import with_estimates
from qiskit_nonmarkov.noise.device_noise import DeviceNoise
from qiskit_nonmarkov.noise.idle import IdleTable
from qiskit_nonmarkov.noise.qubit import QubitNoise
from qiskit_nonmarkov.noise.records import (
    Coherence,
    EchoTime,
    FittedKernel,
    GatesAndReadout,
    NoiseTerm,
    Part,
    Relaxation,
    Support,
    ZZCoupling,
    durations_on,
    plain_estimates,
)
from qiskit_nonmarkov.noise.twin import twin_doubts, twin_qubits
from qiskit_nonmarkov.physics.kernel import MemoryKernel
from qiskit_nonmarkov.physics.mechanisms import MECHANISMS
from qiskit_nonmarkov.physics.mechanisms.base import Term
from qiskit_nonmarkov.physics.mechanisms.fluctuator import STRAY_LIMIT
from qiskit_nonmarkov.results.artifacts import Artifact
from qiskit_nonmarkov.results.causes import DEPHASING, UNDECIDED, cause_of
from qiskit_nonmarkov.results.estimate import Estimate, Judged
from qiskit_nonmarkov.results.reasons import Why, because, say, stored_text
from qiskit_nonmarkov.results.released_names import SOURCE
from qiskit_nonmarkov.results.verdict import (
    MODEL,
    NONE,
    REVIVAL,
    UNDETERMINED,
    VERDICT,
    verdict_row,
    witness_verdict,
)

RELEASED_MODELS = ("device_model", "master_equation", "idle_model", "memory_kernel")

_TURN = 2 * np.pi
# The length of the sweep of release 0.1, in seconds. It is assumed if a kernel has no error band
# from which to read that length.
_USUAL_SWEEP = 120e-6

Record = Mapping[str, Any]


def released_artifacts(
    noise: DeviceNoise, qubits: tuple[int, ...], evidence: Sequence[Artifact]
) -> Iterator[Artifact]:
    """Yield the artifacts of earlier releases, as views of the noise that one analysis found.

    Each fitted qubit gets an ``idle_model``, a ``master_equation`` if it has a kernel, and a
    ``decoupling_table`` if its fit can predict idles. If any qubit has a kernel, there is also one
    ``device_model`` for all qubits.

    Args:
        noise: The noise that the analysis found.
        qubits: The physical qubits of the analysis.
        evidence: The analysis's other artifacts. Each ``memory_kernel`` among them supplies an
            error band, which a `DeviceNoise` does not hold.
    """
    kernels = {a.qubits[0]: a.content for a in evidence if a.name == "memory_kernel"}
    label = ""
    for qubit in map(noise.qubit, noise.fitted_qubits):
        main = (qubit.qubit,)
        coherence = qubit.coherence
        if not (part := coherence or qubit.relaxation):
            continue
        label = "the survey" if part.in_survey and len(noise.fitted_qubits) > 1 else part.fit
        shared = {"fit": part.fit, "doubt": say(qubit.doubts)}
        yield Artifact("idle_model", main, shared | _idle_model(qubit))
        if qubit.qubit in kernels:
            yield Artifact("master_equation", main, shared | _equation(qubit, kernels[qubit.qubit]))
        if coherence and coherence.predicts_idles:
            yield Artifact("decoupling_table", main, shared | _table(qubit.channel.table()))
    if kernels:
        yield Artifact("device_model", qubits, {"fit": label} | _device_model(noise, qubits))


def with_kernels(artifacts: Sequence[Artifact]) -> list[Artifact]:
    """Return the artifacts with the kernel filled into ``master_equation`` and ``model_curves``.

    Release 0.1 kept the kernel only in the artifact ``memory_kernel``.
    """
    kernels = {a.qubits: a.content for a in artifacts if a.name == "memory_kernel"}
    fields = {"master_equation": "k2", "model_curves": "kernel"}
    return [
        a._replace(content={fields[a.name]: kernels.get(a.qubits)} | a.content)
        if a.name in fields
        else a
        for a in artifacts
    ]


def parts_of_an_earlier_run(
    estimates: Sequence[Estimate], artifacts: Sequence[Artifact]
) -> list[Part]:
    """Rebuild the `DeviceNoise` records of a run that has no artifact ``device_noise``.

    Args:
        estimates: The run's results, in their stored order, which tells the fits of a qubit apart.
        artifacts: The run's artifacts.
    """
    if not any(estimate.name == VERDICT for estimate in estimates):
        estimates = [*_implied_verdicts(estimates), *estimates]
    stored = _Artifacts(with_kernels(artifacts))
    by_qubit = defaultdict(list)
    for estimate in estimates:
        by_qubit[estimate.qubits[:1]].append(estimate)
    parts = []
    for main, rows in by_qubit.items():
        for group in _by_fit(rows) if main else ():
            parts += _parts_of_a_fit(main[0], group, stored)
    for model in stored.device_models:
        parts += _parts_of_a_device(model, estimates)
    is_survey = any("ends" in estimate.extra for estimate in estimates) or any(
        len(_fitted_in(model, estimates)) > 1 for model in stored.device_models
    )
    return [replace(part, in_survey=is_survey) for part in parts]


def _idle_model(qubit: QubitNoise) -> dict[str, Any]:
    """Return the content of the artifact ``idle_model``: the parameters of one qubit's idle."""
    channel = qubit.channel
    environment = qubit.channel.environment
    shifting = [neighbour for neighbour in qubit.measured_neighbours if neighbour.coupling.f_zz]
    return {
        "measured": qubit.measured_causes,
        "frequency": environment.frequency,
        "decay": environment.decay,
        "dephasing": environment.dephasing,
        "spectators": [list(astuple(spectator)) for spectator in environment.spectators],
        "terms": _stored_terms(environment.terms),
        "causes": [term.cause for term in qubit.terms]
        + [n.cause for n in shifting][: len(environment.spectators)],
        "pulse_loss": channel.pulse_loss,
        "pulse_time": channel.pulse_time,
        "longest_delay": qubit.coherence.longest_delay if qubit.coherence else 0.0,
    }


def _equation(qubit: QubitNoise, measured: MemoryKernel) -> dict[str, Any]:
    """Return the content of ``master_equation``, with the error band of the kernel `measured`."""
    terms = qubit.equation()
    band = {"band_times": measured.band_times, "band_errors": measured.band_errors}
    kernel = replace(terms["k2"], doubt=measured.doubt, **band)
    return terms | {"k2": kernel, "envelope": _stored_terms(terms["envelope"])}


def _table(table: IdleTable) -> dict[str, Any]:
    """Return the content of ``decoupling_table``: what each sequence leaves after each idle."""
    return {
        "pulses": np.array([len(sequence) for sequence in table.sequences]),
        "sequences": [sequence.name for sequence in table.sequences],
        "times": table.times,
        "coherence": table.coherence,
        "population": table.population,
    }


def _device_model(noise: DeviceNoise, qubits: tuple[int, ...]) -> dict[str, Any]:
    """Return the content of ``device_model``: the arguments for a simulator of these qubits."""
    entries = {entry["qubit"]: entry for entry in twin_qubits(noise)}
    edges = [coupling for coupling in noise.all_of(ZZCoupling) if coupling.is_edge]
    listed = [part.gate_durations for part in noise.all_of(GatesAndReadout)]
    return {
        "fitted": noise.fitted_qubits,
        "qubits": [entries.get(qubit, {"qubit": qubit}) for qubit in qubits],
        "edges": [{"qubits": sorted(e.qubits, key=qubits.index), "f_zz": e.f_zz} for e in edges],
        "doubts": twin_doubts(noise, list(qubits)),
        "gates": [[name, list(on), seconds] for gates in listed for name, on, seconds in gates],
    }


def _stored_terms(terms: Sequence[Term]) -> list[dict[str, Any]]:
    return [{"mechanism": term.mechanism.name, "values": dict(term.values)} for term in terms]


class _Artifacts:
    """The artifacts of an earlier run, handed out fit by fit.

    A run may have several fits of one qubit. Their artifacts are stored in the same order as their
    results, and that order is what matches the two.
    """

    def __init__(self, artifacts: Sequence[Artifact]) -> None:
        self.device_models = [a.content for a in artifacts if a.name == "device_model"]
        self._left: dict[tuple[str, int], list[Record]] = defaultdict(list)
        for name, qubits, content in artifacts:
            if name in RELEASED_MODELS:
                self._left[name, qubits[0]].append(content)

    def take(self, name: str, qubit: int) -> Record:
        """Remove and return the content of the qubit's next artifact `name`, or an empty one."""
        left = self._left[name, qubit]
        return left.pop(0) if left else {}

    def entry(self, qubit: int, label: str) -> Record:
        """Return the qubit's entry with a coherence model, preferably from the fit called `label`.

        The result is empty if no ``device_model`` has such an entry.
        """
        models = sorted(self.device_models, key=lambda model: model.get("fit", "") != label)
        entries = (
            e for model in models for e in model["qubits"] if e["qubit"] == qubit and "t2" in e
        )
        return next(entries, {})


def _by_fit(rows: list[Estimate]) -> list[list[Estimate]]:
    """Split one qubit's results into one list for each fit.

    Each further ``memory_source`` starts a new fit. A verdict goes to the front of the fit with the
    same preparation of the spectators, or else of the first fit.
    """
    groups: list[list[Estimate]] = [[]]
    for row in (row for row in rows if row.name != VERDICT):
        if row.name == SOURCE and any(earlier.name == SOURCE for earlier in groups[-1]):
            groups.append([])
        groups[-1].append(row)
    labels = [
        next((r.extra.get("preparation") for r in g if r.name == SOURCE), None) for g in groups
    ]
    verdicts = [row for row in rows if row.name == VERDICT]
    for verdict in reversed(verdicts):
        label = verdict.extra["preparation"]
        groups[labels.index(label) if label in labels else 0].insert(0, verdict)
    return groups


def _parts_of_a_fit(qubit: int, rows: list[Estimate], stored: _Artifacts) -> list[Part]:
    """Rebuild the records of one fit: its relaxation, its coherence, and those of its other rows.

    Args:
        qubit: The main qubit.
        rows: The results of this fit. Without a ``memory_source`` among them, no model was fitted.
        stored: The run's artifacts, from which this fit's are removed.
    """
    names = [row.name for row in rows]
    if SOURCE not in names:
        return with_estimates([], rows)
    # The first row of each name counts. A later one is of this qubit as another fit's spectator.
    named = {row.name: row for row in reversed(rows[names.index(SOURCE) :])}
    rows = [row for row in rows if row.name != "gamma_down" or row is named.get("gamma_down")]
    idle = stored.take("idle_model", qubit)
    equation = stored.take("master_equation", qubit) if "omega_0" in named else {}
    label = idle.get("fit") or equation.get("fit", "")
    entry = stored.entry(qubit, label) if equation else {}
    rate = named.get("gamma_down")
    decay = float(rate.value) if rate and np.isfinite(rate.value) else None
    frequency, dephasing, terms = _model_of(idle, entry, decay or 0.0, rows)
    has_signal = (
        bool(idle["measured"]) if idle else not getattr(named.get("mse_model"), "doubts", ())
    )
    models: list[Part] = []
    if rate and decay is not None:
        if "relaxation_time" not in named:
            # Release 0.1 gave only the rate.
            rows.append(_relaxation_time(rate))
        kernel = equation.get("k1")
        relaxation = Relaxation(
            qubits=(qubit,),
            rate=max(decay, 0.0),
            terms=tuple(term for term in terms if term.takes_energy),
            thermal_population=entry.get("thermal_population", 0.0),
            is_heated=bool(equation.get("thermal_population")),
            has_signal=has_signal or not rate.doubts,
            kernel=FittedKernel.of(kernel) if kernel and kernel.route != "closed_form" else None,
        )
        models.append(relaxation)
        terms = [term for term in terms if not term.takes_energy]
    if entry or DEPHASING in idle.get("measured", ()):
        coherence = Coherence(
            qubits=(qubit,),
            frequency=frequency,
            dephasing=dephasing,
            terms=tuple(terms),
            includes_relaxation=decay is None,
            has_signal=has_signal,
        )
        models.append(_with_advice(coherence, named, idle, equation))
    parts = with_estimates([replace(model, fit=label) for model in models], rows)
    # The stored text does not say whether a doubted echo time was measured or only predicted. So it
    # counts as unmeasured, and overrules no other.
    return [
        replace(p, support=Support.UNMEASURED)
        if isinstance(p, EchoTime) and p.support != Support.GOOD
        else p
        for p in parts
    ]


def _relaxation_time(rate: Estimate) -> Estimate:
    """Return the result ``relaxation_time``, T1 in seconds, from the result ``gamma_down``."""
    time = as_time(Judged(rate.value, rate.error, rate.doubts))
    return Estimate("relaxation_time", time.value, rate.qubits, time.error, "s", time.doubts)


def _model_of(
    idle: Record, entry: Record, decay: float, rows: list[Estimate]
) -> tuple[float, float, list[NoiseTerm]]:
    """Recover a qubit's coherence model from an earlier run.

    Only release 0.3 kept the model as it was fitted, in ``idle_model``. For the others it is worked
    back from the simulator's arguments. A mechanism is then named as the cause only if it changes
    the relaxation or one of its results is good, and is otherwise undecided.

    Args:
        idle: The content of ``idle_model``, or an empty dictionary.
        entry: The qubit's entry in ``device_model``, or an empty dictionary.
        decay: The relaxation rate, in 1/s.
        rows: The results of the fit.

    Returns:
        The frequency in rad/s, the rate of pure dephasing 1/T2 − decay/2 in 1/s, and the terms.
    """
    if idle:
        terms = [Term(MECHANISMS[term["mechanism"]], term["values"]) for term in idle["terms"]]
        return (
            idle["frequency"],
            max(idle["dephasing"], 0.0),
            list(map(NoiseTerm.of, terms, idle["causes"])),
        )
    if not entry:
        return 0.0, 0.0, []
    frequency, terms = _from_simulator_arguments(entry)
    good = [row for row in rows if not row.doubts]
    noise_terms = []
    for term in terms:
        is_known = term.bends_relaxation or any(row.name in term.results for row in good)
        noise_terms.append(NoiseTerm.of(term, cause_of(term.mechanism) if is_known else UNDECIDED))
    return frequency, max(1 / entry["t2"] - decay / 2, 0.0), noise_terms


def _with_advice(
    coherence: Coherence, named: Mapping[str, Estimate], idle: Record, equation: Record
) -> Coherence:
    """Complete a coherence record with its kernel, its doubts and its advice on decoupling.

    Args:
        coherence: The record, with only its model filled in.
        named: The results of the fit, by name.
        idle: The content of ``idle_model``, or an empty dictionary.
        equation: The content of ``master_equation``. It is empty if the run had no Ramsey sweep,
            and the coherence then counts as measured only indirectly.
    """
    if not equation:
        return replace(
            coherence,
            has_ramsey_sweep=False,
            support=Support.INDIRECT,
            longest_delay=idle["longest_delay"],
        )
    kernel = equation["k2"]
    scheme = named["decoupling_scheme"]
    sweep = float(kernel.band_times.max(initial=0)) or _USUAL_SWEEP
    doubt = idle.get("doubt") or equation["doubt"]
    # Release 0.1 had no advice for one idle, and no verdict.
    is_first_release = "fit" not in equation
    return replace(
        coherence,
        doubts=stored_text(doubt or ""),
        # The states that its spectators were prepared in are known only through the kernel.
        kernel=FittedKernel.of(kernel, equation["omega_0"]),
        pulse_loss=idle.get("pulse_loss", 0.0),
        pulse_time=idle.get("pulse_time", 0.0),
        sweep_length=sweep,
        longest_delay=idle.get("longest_delay", sweep),
        predicts_idles=not doubt if is_first_release else "idle_pulses" in named,
        advice_time=named["idle_pulses"].extra["idle_time"] if "idle_pulses" in named else None,
        advice_doubts=scheme.doubts,
        advice_notes=() if "idle_pulses" in named else scheme.notes,
    )


def _fitted_in(model: Record, estimates: Sequence[Estimate]) -> list[int]:
    """Return the qubits of a ``device_model`` that were fitted as main qubits."""
    mains = {estimate.qubits[0] for estimate in estimates if estimate.name == SOURCE}
    return model.get("fitted", [e["qubit"] for e in model["qubits"] if e["qubit"] in mains])


def _parts_of_a_device(model: Record, estimates: Sequence[Estimate]) -> Iterator[Part]:
    """Yield the records that only a ``device_model`` holds.

    These are the couplings, each qubit's gates and readout, and the relaxation and coherence of the
    qubits that were only spectators.
    """
    fitted = _fitted_in(model, estimates)
    label = model.get("fit", "")
    for coupling in _couplings(model, estimates):
        yield replace(coupling, fit=label)
    for entry in model["qubits"]:
        qubit = entry["qubit"]
        errors = entry.get("readout_error")
        support = Support.GOOD if qubit in fitted else Support.INDIRECT
        shared: dict[str, Any] = {"qubits": (qubit,), "fit": label, "support": support}
        yield GatesAndReadout(
            readout_error=(errors[0], errors[1]) if errors else None,
            preparation_error=entry.get("preparation_error", 0.0),
            over_rotation=entry.get("over_rotation", 0.0),
            crosstalk=tuple(
                (source, shift) for source, shift in entry.get("readout_crosstalk", [])
            ),
            gate_durations=durations_on(qubit, model.get("gates", [])),
            **shared,
        )
        decay = 1 / entry.get("t1", np.inf)
        if qubit not in fitted and decay:
            rates = [e for e in estimates if e.name == "gamma_down" and e.qubits == (qubit,)]
            rates = [rate for rate in rates if np.isclose(rate.value, decay)][:1]
            yield Relaxation(
                rate=decay,
                thermal_population=entry.get("thermal_population", 0.0),
                estimates=plain_estimates([*map(_relaxation_time, rates), *rates]),
                **shared,
            )
        if qubit not in fitted and "t2" in entry:
            frequency, dephasing, terms = _model_of({}, entry, decay, [])
            yield Coherence(frequency=frequency, dephasing=dephasing, terms=tuple(terms), **shared)


def _couplings(model: Record, estimates: Sequence[Estimate]) -> Iterator[ZZCoupling]:
    """Yield a record for each edge of a ``device_model``, and for a survey's next-nearest ZZ.

    An edge takes its error and its doubts from the result ``f_zz`` on its qubits that is closest in
    value.
    """
    rows = [estimate for estimate in estimates if estimate.name == "f_zz"]
    for edge in model["edges"]:
        candidates = [row for row in rows if set(edge["qubits"]) <= set(row.qubits)]
        if not candidates:
            continue
        row = min(candidates, key=lambda row: abs(np.nan_to_num(row.value) - edge["f_zz"]))
        # Only a survey is sure to have read the spectator of a coupling that is in doubt.
        is_attributed = "ends" in row.extra or not row.doubts
        yield ZZCoupling.of(edge["qubits"], row, is_attributed=is_attributed)
    if len(_fitted_in(model, estimates)) > 1:
        distant = (estimate for estimate in estimates if estimate.name == "next_nearest_f_zz")
        yield from (ZZCoupling.of(estimate.qubits, estimate) for estimate in distant)


def _from_simulator_arguments(entry: Record) -> tuple[float, list[Term]]:
    """Convert a qubit's entry in ``device_model`` back to the parameters of the fit.

    This is the inverse of the mechanisms' `add_to_twin`.

    Returns:
        The qubit's frequency in rad/s, and its terms.
    """
    frequency = ground = _TURN * entry["detuning"]
    found: list[tuple[str, dict[str, float]]] = []
    if beat := entry.get("beat_frequency"):
        found.append(
            ("fluctuator", {"splitting": 2 * _TURN * beat, "imbalance": entry["beat_imbalance"]})
        )
    for system in entry.get("fluctuators", []):
        splitting = _TURN * system["splitting"]
        start = system["population"]
        end = system["equilibrium"]
        values = {"splitting": splitting, "rate": system["rate"]}
        if start < STRAY_LIMIT or splitting < 0:
            found.append(
                (
                    "stray-excited neighbour",
                    values | {"population": start, "thermal": end / start if start else 0.0},
                )
            )
        else:
            bias = (end - start) / (1 - start if end > start else start)
            found.append(("fluctuator", values | {"imbalance": 2 * start - 1, "bias": bias}))
            frequency += splitting / 2
    if width := entry.get("slow_noise"):
        rate = 1 / entry.get("noise_correlation_time", np.inf)
        found.append(("Gaussian noise", {"variance": (_TURN * width) ** 2, "rate": rate}))
    if amplitude := entry.get("flicker_noise"):
        wander = (_TURN * entry.get("frequency_wander", 0.0)) ** 2
        found.append(
            ("1/f noise", {"variance": (_TURN * amplitude) ** 2, "cutoff": _TURN, "wander": wander})
        )
    if line := entry.get("line_frequency"):
        found.append(
            (
                "noise line",
                {"frequency": _TURN * line, "amplitude": _TURN * entry["line_amplitude"]},
            )
        )
    if spread := entry.get("relaxation_spread"):
        found.append(("spread of rates", {"variance": spread**2}))
    for defect in entry.get("defects", []):
        detuning = _TURN * defect["detuning"] + ground - frequency
        found.append(
            (
                "defect",
                {
                    "coupling": _TURN * defect["coupling"],
                    "detuning": detuning,
                    "rate": 1 / defect["lifetime"],
                },
            )
        )
    return frequency, [Term(MECHANISMS[name], values) for name, values in found]


def _implied_verdicts(estimates: Sequence[Estimate]) -> list[Estimate]:
    """Derive ``memory_verdict`` for a run of release 0.1, which had none.

    Each witness gives a verdict from its p-value. The fit of that release did not test for
    revivals, so any source of memory that it found counts as one, with a note that says that the
    fit is an earlier release's.
    """
    errors = {r.qubits: r.value for r in estimates if r.name == "memoryless_error" and not r.doubts}
    verdicts = []
    for row in estimates:
        if row.name in ("backflow_p_value", "cp_divisibility_p_value"):
            verdicts.append(witness_verdict(row.qubits[0], "", row.value, row.doubts))
        elif row.name == SOURCE:
            value = NONE if row.value == NONE else REVIVAL
            value = UNDETERMINED if row.doubts else value
            reasons = row.doubts or because(Why.EARLIER_RELEASE)
            extra = {"source": row.value, "memoryless_error": errors.get(row.qubits)}
            p_value = row.extra.get("p_value", 1.0)
            verdicts.append(verdict_row(value, row.qubits[0], "", MODEL, p_value, reasons, **extra))
    return verdicts

"""What to do, in sentences."""

from collections.abc import Sequence

import numpy as np

from qiskit_nonmarkov.inference.core.estimate import Estimate
from qiskit_nonmarkov.inference.core.reasons import Why
from qiskit_nonmarkov.inference.core.verdict import NONE
from qiskit_nonmarkov.inference.results.headline import verdicts_of
from qiskit_nonmarkov.inference.results.wording import SENTENCES
from qiskit_nonmarkov.physics import mechanisms
from qiskit_nonmarkov.report.formatting import format_value

_DECIDING = ("memory_verdict", "memory_source", "decoupling_scheme")
_HOW = "decoupling_pass_manager(backend, data) applies it."


def qubit_advice(estimates: Sequence[Estimate]) -> list[str]:
    """The advice of each fit."""
    fits: dict[tuple, dict[str, Estimate]] = {}
    for row in estimates:
        fits.setdefault((row.qubits[:1], row.extra.get("preparation")), {})[row.name] = row
    advised = {key: rows for key, rows in fits.items() if "decoupling_scheme" in rows}
    sentences = []
    for (qubits, preparation), rows in advised.items():
        is_one_of_several = preparation and sum(key[0] == qubits for key in advised) > 1
        beside = f" with its spectators in {preparation}" if is_one_of_several else ""
        sentences += _fit_advice(f"qubit {qubits[0]}{beside}", rows)
    sentences += _collisions(estimates)
    if any(row.name == "jump_time" for row in estimates):
        sentences.append("Recalibrate the device, as it changed during the job.")
    if not sentences and verdicts_of(estimates):
        doubts = [row.doubt for row in estimates if row.name in _DECIDING and row.doubt]
        # The last part of a reason names the measurement that would decide.
        reason = doubts[0].rpartition("; ")[2] if doubts else "run SpectatorZZCharacterization"
        sentences.append(f"These data support no advice yet: {reason}.")
    return sentences


def device_advice(estimates: Sequence[Estimate]) -> list[str]:
    """One sentence on decoupling, and one on the qubits that no pulses can help."""
    schemes = {row.value for row in estimates if row.name == "decoupling_scheme" and not row.doubt}
    gains = [row.value for row in estimates if row.name == "decoupling_gain" and not row.doubt]
    sentences = ["Decoupling would help none of the qubits for which the data support advice."]
    if any(_is_blind_to_zz(row) for row in estimates if row.name == "decoupling_scheme"):
        sentences[0] += f" But for some, {SENTENCES[Why.ZZ_UNSEEN]}."
    if gains:
        sentences[0] = (
            f"Use {'staggered' if 'staggered' in schemes else 'simultaneous'} decoupling: it helps "
            f"{len(gains)} qubits, whose coherence rises by a median factor of "
            f"{np.median(gains):.2f}. {_HOW}"
        )
    for name, source in mechanisms.sources().items():
        spoilt = sorted({row.qubits[0] for row in estimates if name in named_sources(row)})
        if spoilt and source.remedy_for_many:
            sentences.append(source.remedy_for_many.format(qubits=spoilt))
    return sentences + _collisions(estimates)


def _collisions(estimates: Sequence[Estimate]) -> list[str]:
    pairs = sorted({tuple(sorted(r.qubits)) for r in estimates if r.name == "exchanged_share"})
    return [
        f"Retune qubit {first} or {second}, or avoid both: they exchange energy."
        for first, second in pairs
    ]


def _fit_advice(subject: str, rows: dict[str, Estimate]) -> list[str]:
    scheme, pulses = rows["decoupling_scheme"], rows.get("idle_pulses")
    found = {name for row in rows.values() for name in named_sources(row)}
    remedies = (source.remedy for name, source in mechanisms.sources().items() if name in found)
    sentences = []
    if pulses and not pulses.doubt and pulses.value:
        before, after = (
            f"{100 * rows[name].value:.2g}%" for name in ("idle_error", "decoupled_idle_error")
        )
        train = f"{pulses.value} pulses"
        if (name := pulses.extra.get("sequence", "")).startswith("xy"):
            train += f" on two axes ({name.upper()})"
        sentences.append(
            f"Use {pulses.extra['scheme']} decoupling on {subject}: {pulses.note}, {train} cut "
            f"the error from {before} to {after}. {_HOW}"
        )
    elif pulses and not pulses.doubt and scheme.value != "none":
        sentences.append(
            f"Leave {subject} alone {pulses.note}: no pulses are sure to lower its error of "
            f"{100 * rows['idle_error'].value:.2g}%. Other idles may gain from {scheme.value} "
            "decoupling."
        )
    elif scheme.value != "none" and not scheme.doubt:
        gain = rows["decoupling_gain"]
        why: str | None = "its coherence over the sweep is predicted to rise by a factor of "
        why = scheme.note if gain.doubt and scheme.note else f"{why}{format_value(gain)}"
        sentences.append(
            f"Use {scheme.value} decoupling on {subject}: {why}. "
            f'decoupling_pass_manager(backend, "{scheme.value}") applies it.'
        )
    elif not scheme.doubt:
        is_plain = getattr(rows.get("memory_verdict"), "value", None) == NONE
        why = scheme.note or ("T1 and T2 describe it, so nothing needs doing" if is_plain else None)
        lead = f"Decoupling would not help {subject}"
        if _is_blind_to_zz(scheme):
            lead += " against its own noise"
        sentences.append(f"{lead}: {why}." if why else f"{lead}.")
    return sentences + [remedy.format(subject=subject) for remedy in remedies if remedy]


def _is_blind_to_zz(scheme: Estimate) -> bool:
    return SENTENCES[Why.ZZ_UNSEEN] in (scheme.note or "")


def named_sources(row: Estimate) -> list[str]:
    """The sources that a good row shows: a ``memory_source``, or a result of a mechanism."""
    if row.doubt:
        return []
    if row.name == "memory_source":
        return row.extra.get("sources", [])
    mechanism = mechanisms.MECHANISMS.get(row.extra.get("mechanism", ""))
    return [mechanism.source] if mechanism and mechanism.source else []

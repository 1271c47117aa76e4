"""What a reader is told about the effect of readouts on idle qubits."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from qiskit_nonmarkov.noise.estimate import Estimate
from qiskit_nonmarkov.noise.idle import readout_error
from qiskit_nonmarkov.noise.records import is_readout_effect
from qiskit_nonmarkov.noise.released_names import READOUT_PHASE, READOUT_RESULTS
from qiskit_nonmarkov.reasons import Why, because
from qiskit_nonmarkov.report.formatting import format_value, percent

HEADER = (
    "Qubit",
    "Read beside it",
    "Added error",
    "Phase",
    "Dephasing",
    "Flips",
    "Phase after an echo",
)
_MOST_NAMED = 4

# One idle qubit's rows by name.
Effects = dict[str, Estimate]


def by_added_error(estimates: Sequence[Estimate]) -> list[Effects]:
    """Each idle qubit's rows, the most disturbed first, and those in doubt last."""
    found: dict[tuple[int, ...], Effects] = defaultdict(dict)
    for row in estimates:
        if row.name in READOUT_RESULTS:
            # A result without a value is not kept, and the tables need all three.
            for name in READOUT_RESULTS:
                found[row.qubits].setdefault(
                    name,
                    replace(
                        row,
                        name=name,
                        value=math.nan,
                        doubts=because(Why.NOTHING_READ),
                        extra={"echoed": {}},
                    ),
                )
            found[row.qubits][row.name] = row
    return sorted(
        found.values(),
        key=lambda of_qubit: (_is_doubted(of_qubit), -readout_error(of_qubit.values())),
    )


def verdict(effects: Sequence[Effects]) -> str:
    """How many qubits are disturbed, and the worst."""
    disturbed = [of_qubit for of_qubit in effects if any(map(is_readout_effect, of_qubit.values()))]
    undecided = sum(_is_doubted(of_qubit) and of_qubit not in disturbed for of_qubit in effects)
    instruction = effects[0][READOUT_PHASE].extra.get("instruction") or "readout"
    text = (
        f"{len(disturbed)} of {len(effects)} idle qubits are disturbed by a {instruction} of others"
    )
    if undecided:
        text += f", and {undecided} are undecided"
    if disturbed:
        worst = disturbed[0]
        text += (
            f"; it adds an error of up to {percent(readout_error(worst.values()))}, "
            f"on qubit {worst[READOUT_PHASE].qubits[0]}"
        )
    return text + "."


def advice(effects: Sequence[Effects]) -> list[str]:
    """What undoing the phases gains, and what an echo would not."""
    turned = [of_qubit for of_qubit in effects if is_readout_effect(of_qubit[READOUT_PHASE])]
    if not turned:
        return ["No readout gives a phase that could be undone."]
    before = sum(readout_error(of_qubit.values()) for of_qubit in turned) / len(turned)
    after = sum(readout_error(of_qubit.values(), is_undone=True) for of_qubit in turned) / len(
        turned
    )
    rows = [
        of_qubit[READOUT_PHASE]
        for of_qubit in turned
        if "cpmg" in of_qubit[READOUT_PHASE].extra["echoed"]
    ]
    kept = sum(abs(row.extra["echoed"]["cpmg"][0]) for row in rows)
    sentences = [
        f"Undo the phase of {len(turned)} qubit(s) with an rz: that cuts their mean added error "
        f"from {percent(before)} to {percent(after)}. decoupling_pass_manager(backend, [survey, "
        "data]) does it."
    ]
    if rows:
        share = kept / sum(abs(row.value) for row in rows)
        sentences.append(f"Two pulses in each readout would leave {share:.0%} of these phases.")
    return sentences


def table(effects: Sequence[Effects]) -> list[list[str]]:
    """The cells under `HEADER`."""
    lines = []
    for of_qubit in effects:
        qubit, *read = of_qubit[READOUT_PHASE].qubits
        named = ", ".join(map(str, read)) if len(read) <= _MOST_NAMED else f"{len(read)} qubits"
        cells = [
            format_value(of_qubit[name]) + " (bad)" * bool(of_qubit[name].doubts)
            for name in READOUT_RESULTS
        ]
        echoed = of_qubit[READOUT_PHASE].extra["echoed"].get("cpmg")
        error = "" if _is_doubted(of_qubit) else percent(readout_error(of_qubit.values()))
        lines.append([str(qubit), named, error, *cells, f"{echoed[0]:.3f} rad" if echoed else ""])
    return lines


def _is_doubted(effects: Effects) -> bool:
    return any(row.doubts for row in effects.values())

"""Read a table of counts, of Pauli expectations or of Bloch vectors into a dataset.

In these tables each row states its preparation and its basis, or the options do. Sweeps, for which
the kind of experiment implies both, are read by `lab_sweeps`.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.common.phrases import named
from qiskit_nonmarkov.data.caveats import Caveat
from qiskit_nonmarkov.data.dataset import MAX_JOINT_QUBITS, UNMEASURED, Dataset, Setting
from qiskit_nonmarkov.data.preparations import EQUATORIAL, bloch_vector, product_state
from qiskit_nonmarkov.data.pulse_names import FREE, HAHN_ECHO
from qiskit_nonmarkov.readers.columns import DETUNING
from qiskit_nonmarkov.readers.curves import UNKNOWN_SHOTS, compression_of, nominal_shots
from qiskit_nonmarkov.readers.header import Header
from qiskit_nonmarkov.readers.hints import (
    Given,
    against_experiment,
    against_preparation,
    against_shots,
    traces_of,
)
from qiskit_nonmarkov.readers.labels import ECHO, RAMSEY, T1
from qiskit_nonmarkov.readers.rows import Rows

# The setting and the counts of each row of the dataset.
Records = list[tuple[Setting, dict[str, float]]]

_MAX_SHOTS = 1e12
# How far an expectation value that was corrected for readout error may plausibly exceed 1.
_OVERSHOOT = 0.1


class TableReader:
    """Reads one table of counts, Pauli expectations or Bloch vectors.

    Args:
        rows: The table's rows.
        qubits: The qubits, main qubit first. By default they take the order of the columns, and a
            table that names none is of qubit 0.
        prep: The preparation of all qubits or of each, for a table without such columns. A Bloch
            table of one qubit needs none, because its values at zero delay show the state.
        given: The user's other options.

    Attributes:
        notes: Sentences on what was assumed or left out. They are added while the table is read.

    Raises:
        InputError: If the qubits do not match the columns, or a preparation is unknown.
    """

    def __init__(
        self,
        rows: Rows,
        qubits: Sequence[int] | None,
        prep: str | Sequence[str] | None,
        given: Given,
    ) -> None:
        self._rows = rows
        self._given = given
        self._shots = given.shots
        header = rows.header
        self.notes = list[str]()
        self._shots_are_nominal = False
        self._compression = 1.0
        self._is_echo = given.experiment == ECHO
        self._is_prep_told = prep is not None
        self._qubits = _qubit_order(header, qubits)
        # The column decoupling follows the table's own order, whichever qubit is now the main one.
        self._listed = list(dict.fromkeys([*_in_table_order(header), *self._qubits]))
        self._given_prep = None if prep is None else product_state(prep, len(self._qubits))
        self._prepared = header.qubits("prep")
        unknown = [qubit for qubit in self._qubits if qubit not in self._prepared]
        if prep is None and unknown and (header.form != "bloch" or len(self._qubits) > 1):
            raise InputError(
                f"The table does not give the preparation of {named('qubit', unknown)}. "
                "Add prep columns, or give one preparation per qubit with --prep."
            )
        if prep is None and unknown:
            self._given_prep = (self._starting_state(),)

    def dataset(self) -> Dataset:
        """Read all rows, and return them as a dataset that is sorted by setting.

        Raises:
            InputError: If a cell is invalid or contradicts an option, or the table has no shots.
        """
        form = self._rows.header.form
        records = {"count": self._counts, "expectation": self._paulis, "bloch": self._bloch}[form]()
        records = sorted((r for r in records if sum(r[1].values())), key=lambda record: record[0])
        if not records:
            raise InputError("The table holds no shots.")
        if max(sum(counts.values()) for _, counts in records) > _MAX_SHOTS:
            raise InputError(f"A setting has more than {_MAX_SHOTS:g} shots.")
        settings = [setting for setting, _ in records]
        parity_only = [
            form != "count" and len(s.basis.replace(UNMEASURED, "")) > 1 for s in settings
        ]
        return Dataset.from_counts(
            self._qubits,
            settings,
            [dict(sorted(counts.items())) for _, counts in records],
            parity_only=parity_only,
            shots_are_nominal=self._shots_are_nominal,
            compression=self._compression,
        )

    def against_hints(self, dataset: Dataset) -> list[Caveat]:
        """Return a caveat for each option that was used to read `dataset`, and that it contradicts.

        An option that the table's own columns overrule changes no value, so it only gets a note.
        """
        rows, (shots, experiment, _) = self._rows, self._given
        told = [q for q in self._qubits if self._is_prep_told and q not in self._prepared]
        found = [each for qubit in told for each in against_preparation(dataset, qubit)]
        traces = traces_of(dataset) if shots or experiment else {}
        coherences = [setting for setting in traces if setting.basis[0] != "Z"]
        if self._is_echo and not any(self._states_pulses() for _ in rows):
            for setting in coherences:
                is_detuned = bool(setting.detuning)
                if against := against_experiment(traces[setting], ECHO, is_detuned=is_detuned):
                    found += against
                    break
        elif experiment and experiment not in map(_kind_of, traces):
            self._note(f"--experiment says {experiment}, but the table holds no such sweep.")
        if shots and rows.header.form != "count" and "shots" not in rows.header.columns:
            found += against_shots(list(traces.values()), shots, self.notes)
        elif shots and np.any(dataset.histogram([0]).sum(axis=1).round() % shots):
            self._note(f"--shots says {shots}, but the table's own counts were used.")
        return found

    def _setting(self, basis: str | None = None) -> Setting:
        """Return the current row's setting. A Bloch table has no basis columns, and gives `basis`.

        With --experiment echo, a row that names no pulses gets a Hahn echo on the main qubit,
        unless that qubit starts in |0⟩ or |1⟩.
        """
        rows = self._rows
        prep = []
        for k, qubit in enumerate(self._qubits):
            given = self._given_prep and self._given_prep[k]
            prep.append(rows.prep(qubit) if qubit in self._prepared else str(given))
            if given and given != prep[-1]:
                raise rows.error(
                    f"qubit {qubit} is prepared in {prep[-1]}, but --prep says {given}"
                )
        basis = basis or "".join(map(rows.basis, self._qubits))
        by_qubit = rows.pulses(self._listed)
        pulses = tuple(by_qubit[qubit] for qubit in self._qubits) if by_qubit else ()
        if len(set(pulses)) > 1 and not rows.header.qubits("decoupling"):
            order = named("qubit", self._listed)
            self._note(f"Took the sequences in the column decoupling for {order}, in that order.")
        if rows.has(DETUNING) and self._qubits[0] != self._listed[0]:
            self._note(f"Took the detunings for those of qubit {self._qubits[0]}, the main one.")
        if self._is_echo and not self._states_pulses() and prep[0] not in ("Zp", "Zm"):
            pulses = (HAHN_ECHO, *[FREE] * (len(prep) - 1))
        return Setting(rows.delay(), tuple(prep), basis, pulses, rows.detuning())

    def _states_pulses(self) -> bool:
        """Return whether the current row fills any column of decoupling sequences."""
        rows = self._rows
        return rows.has("decoupling") or any(rows.has(("decoupling", q)) for q in self._qubits)

    def _note(self, note: str) -> None:
        self.notes += [note] * (note not in self.notes)

    def _counts(self) -> Records:
        """Read a table that has one row for each setting and outcome."""
        rows = self._rows
        seen: dict[Setting, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
        for _ in rows:
            setting = self._setting()
            bits = "".join(map(rows.outcome, self._qubits, setting.basis))[::-1]
            if not bits:
                raise rows.error("no qubit is measured")
            seen[setting][bits].append(rows.number("count", whole=True, lowest=0))
        return [(s, counts) for s, outcomes in seen.items() for counts in _repeats(outcomes)]

    def _paulis(self) -> Records:
        """Read a table of Pauli expectations, each as independent counts of its parity."""
        records = []
        for _ in self._rows:
            setting = self._setting()
            if set(setting.basis) != {UNMEASURED}:
                shots = self._stated_shots()
                records.append(_from_mean(setting, self._pauli_mean(shots), shots))
        return records

    def _bloch(self) -> Records:
        """Read a table of Bloch vectors, with one record for each component that is not empty.

        The shots come from a column or from --shots, or else from the standard errors. Without any
        of these they are nominal, and the fit takes the noise from the scatter. Standard errors
        that imply fewer than ten shots cannot be errors of a mean, and are refused.
        """
        rows = self._rows
        others = UNMEASURED * (len(self._qubits) - 1)
        axes = [axis for axis in "XYZ" if (axis, "mean") in rows.header.columns]
        implied = [n for _ in rows for axis in axes if (n := self._implied_shots(axis))]
        if implied and np.median(implied) < 10 and not self._shots:
            raise InputError(
                "The std columns are too large to be standard errors of the mean. "
                "Give the number of shots with --shots."
            )
        is_counted = self._shots or implied or any(rows.has("shots") for _ in rows)
        settings, means, gaps = [], [], 0
        shots: list[float] = []
        for _ in rows:
            for axis in axes:
                if not rows.has((axis, "mean")):
                    gaps += 1
                    continue
                settings.append(self._setting(axis + others))
                means.append(self._mean((axis, "mean"), _OVERSHOOT))
                if implied and not (self._shots or rows.has("shots")):
                    shots.append(self._implied_shots(axis) or round(np.median(implied)))
                elif is_counted:
                    shots.append(self._stated_shots())
        self.notes += [f"Left out {gaps} empty Bloch components."] if gaps else []
        if not settings:
            return []
        self._shots_are_nominal = not is_counted
        self._compression = compression_of(np.array(means), is_nominal=not is_counted)
        compressed = self._compression * np.array(means)
        if not is_counted:
            self.notes.append(UNKNOWN_SHOTS)
        return list(map(_from_mean, settings, compressed, shots or nominal_shots(compressed)))

    def _implied_shots(self, axis: str) -> int | None:
        """Return the shots N = (1 − m²)/σ² for a component's mean m and standard error σ.

        The result is None if either is missing, if σ is nearly zero, or if |m| ≥ 1.
        """
        rows = self._rows
        if not (rows.has((axis, "mean")) and rows.has((axis, "std"))):
            return None
        mean = rows.number((axis, "mean"))
        std = rows.number((axis, "std"), lowest=0)
        return max(round((1 - mean**2) / std**2), 1) if std > 1e-6 and abs(mean) < 1 else None

    def _stated_shots(self) -> float:
        """Return the current row's shots, from its column or from --shots. The two must agree."""
        if not self._rows.has("shots"):
            if self._shots is None:
                raise self._rows.error("the number of shots is unknown; give it with --shots")
            return self._shots
        shots = self._rows.number("shots", whole=True, lowest=1)
        if self._shots not in (None, shots):
            raise self._rows.error(f"the table has {shots:g} shots, but --shots says {self._shots}")
        return shots

    def _mean(self, role: object, overshoot: float) -> float:
        """Return an expectation value, which may exceed ±1 by at most `overshoot`."""
        mean = self._rows.number(role)
        if abs(mean) > 1 + overshoot:
            raise self._rows.error(f"the expectation value {mean:g} lies outside −1 to 1")
        return mean

    def _pauli_mean(self, shots: float) -> float:
        """Return the current row's expectation value, with a note if it exceeds ±1.

        Readout mitigation can overshoot by about the shot noise. So an excess of up to 3/√shots,
        and at most 0.1, is accepted here and clipped by `_from_mean`.
        """
        mean = self._mean("expectation", min(3 / np.sqrt(shots), _OVERSHOOT))
        if abs(mean) > 1:
            self._note("Cut expectation values just beyond ±1 back to ±1.")
        return mean

    def _starting_state(self) -> str:
        """Return the Pauli eigenstate that a Bloch table shows at zero delay.

        The measured vector's component along that state must be at least 0.5, and at least 90% of
        its length. Otherwise the user is asked for --prep.
        """
        rows = self._rows
        delay, start = min(
            (
                rows.delay(),
                [rows.number((a, "mean")) if rows.has((a, "mean")) else 0 for a in "XYZ"],
            )
            for _ in rows
        )
        label = max((*EQUATORIAL, "Zp", "Zm"), key=lambda name: np.dot(bloch_vector(name), start))
        if delay > 0 or np.dot(bloch_vector(label), start) < max(0.5, 0.9 * np.linalg.norm(start)):
            raise InputError("The table does not show how the qubit was prepared; give --prep.")
        self.notes.append(f"Took the preparation to be {label}, as the data at zero delay show.")
        return label


def _from_mean(setting: Setting, mean: float, shots: float) -> tuple[Setting, dict[str, float]]:
    """Return the setting with the counts of even and odd parity that give this expectation value.

    The parity is put into the bit of the first measured qubit, and the other bits are 0.
    """
    odd = round(shots * (1 - float(np.clip(mean, -1, 1))) / 2, 6)
    padding = "0" * (len(setting.basis.replace(UNMEASURED, "")) - 1)
    return setting, {padding + "0": shots - odd, padding + "1": odd}


def _kind_of(setting: Setting) -> str:
    """Return the kind of sweep that a setting belongs to: T1, echo or Ramsey."""
    return T1 if setting.basis[0] == "Z" else ECHO if setting.pulses else RAMSEY


def checked_qubits(given: Sequence[int]) -> list[int]:
    """Return the user's qubits as a list. They must be distinct non-negative integers."""
    qubits = list(given)
    if not qubits or not all(isinstance(q, int | np.integer) and q >= 0 for q in qubits):
        raise InputError(f"qubits must be non-negative integers, got {qubits}.")
    if len(set(qubits)) < len(qubits):
        raise InputError(f"qubits has a repeated entry: {qubits}.")
    return qubits


def _in_table_order(header: Header) -> list[int]:
    """Return the qubits in the order of their columns. If only one is measured, it comes first."""
    measured = header.qubits("basis")
    first = measured if len(measured) == 1 else []
    return list(
        dict.fromkeys([*first, *header.qubits("prep"), *header.qubits("basis", "decoupling")])
    )


def _qubit_order(header: Header, given: Sequence[int] | None) -> list[int]:
    """Return the `given` qubits, which must include all of the table's, or else the table's."""
    labelled = _in_table_order(header)
    measured = header.qubits("basis")
    if given is None:
        qubits = labelled or [0]
        if measured and qubits[0] not in measured:
            raise InputError(
                f"The first qubit, {qubits[0]}, is the main one but has no basis column."
            )
    else:
        qubits = checked_qubits(given)
        if missing := [qubit for qubit in labelled if qubit not in qubits]:
            raise InputError(
                f"The table has columns for {named('qubit', missing)}, which --qubits omits."
            )
    if len(qubits) > MAX_JOINT_QUBITS:
        raise InputError(f"A table can have at most {MAX_JOINT_QUBITS} qubits, got {len(qubits)}.")
    return qubits


def _repeats(outcomes: dict[str, list[float]]) -> list[dict[str, float]]:
    """Return one setting's counts: as separate runs if they clearly are such, or else added up.

    Separate runs let the analysis test for drift, but the lines carry no run number. We take each
    outcome's k-th line for run k only if that gives every run the same number of shots.

    Args:
        outcomes: For each bit string, the counts on its lines, in the order of the table.
    """
    if len({len(counts) for counts in outcomes.values()}) == 1:
        runs = [
            dict(zip(outcomes, run, strict=True)) for run in zip(*outcomes.values(), strict=True)
        ]
        if len({sum(run.values()) for run in runs}) == 1:
            return runs
    return [{bits: sum(counts) for bits, counts in outcomes.items()}]

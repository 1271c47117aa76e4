"""The error budget of every qubit of a run."""

from collections.abc import Sequence

import pandas as pd
from qiskit_experiments.framework import ExperimentData

from qiskit_nonmarkov.errors import InputError
from qiskit_nonmarkov.fits import warn_of_doubts
from qiskit_nonmarkov.framework.options import plain_options
from qiskit_nonmarkov.framework.results import artifacts_of, estimates_of
from qiskit_nonmarkov.inference.budget import Budget, budget_of
from qiskit_nonmarkov.inference.core.estimate import Estimate
from qiskit_nonmarkov.inference.core.findings import Artifact
from qiskit_nonmarkov.inference.decide.causes import nouns
from qiskit_nonmarkov.inference.readouts import NAMES


def error_budget(data: ExperimentData | Sequence[ExperimentData], idle_time: float) -> pd.DataFrame:
    """The error of an idle on each qubit, by cause, and what pulses leave of it.

    Each entry is one minus the average fidelity of the idle, beside neighbours in an unknown state
    and once the mean phase is corrected. To first order, relaxation costs t/(3·T1), white
    dephasing t/(3·Tφ), and each neighbour (1 − cos(π·f_zz·t))/3.

    Args:
        data: An analysed run of one qubit or a chip, or a list of runs. With a run of
            `ReadoutIdleExperiment` among them, the idle holds one readout of the neighbours.
        idle_time: In seconds.

    Returns:
        A table by qubit. It has a column for each cause, which is NaN if the runs did not measure
        that. Then come ``total``, for all measured causes together, and ``decoupled``, for the
        advised pulses. One warning names the qubits whose fits are in doubt.

    Raises:
        InputError: If the runs hold no fitted model, or `idle_time` is no time.

    >>> from qiskit_nonmarkov import IdleNoiseSimulator, SpectatorZZCharacterization
    >>> backend = IdleNoiseSimulator(2, f_zz={(0, 1): 20e3}, t1=300e-6, seed=1)
    >>> budget = error_budget(SpectatorZZCharacterization([0, 1]).run(backend), 10e-6)
    >>> budget.loc[0, ["relaxation", "zz", "total", "decoupled"]].round(2).tolist()
    [0.01, 0.06, 0.07, 0.01]
    """
    runs = list(data) if isinstance(data, list | tuple) else [data]
    if not all(isinstance(run, ExperimentData) for run in runs):
        raise InputError(f"data must be an analysed run or a list of them, got {data!r}.")
    estimates = [row for run in runs for row in estimates_of(run)]
    models = [own for run in runs for own in artifacts_of(run, "idle_model")]
    budgets = budgets_of(models, estimates, idle_time)
    if not budgets:
        raise InputError(
            "This run holds no fitted model of an idle. For a stock run, or one that an earlier "
            "release stored, analyze() gives it."
        )
    warn_of_doubts("The error budget", {qubit: own.doubt for qubit, own in budgets.items()})
    lines = [
        own.causes | {"total": own.total, "decoupled": own.decoupled} for own in budgets.values()
    ]
    index = pd.Index(list(budgets), name="qubit")
    return pd.DataFrame(lines, index, [*nouns(), "total", "decoupled"], dtype=float)


def budgets_of(
    models: Sequence[Artifact], estimates: Sequence[Estimate], idle_time: float
) -> dict[int, Budget]:
    """By qubit. Of several fits of one, that counts which is not in doubt and measured most."""
    if plain_options({"idle_time": idle_time}, ())["idle_time"] is None:
        raise InputError("idle_time must be a number in seconds, got None.")
    ranked = sorted(
        models, key=lambda own: (not own.content.get("doubt"), len(own.content["measured"]))
    )
    best = {own.qubits[0]: own.content for own in ranked}
    budgets = {qubit: budget_of(model, idle_time) for qubit, model in best.items()}
    readouts: dict[int, dict[str, Estimate]] = {}
    for row in estimates:
        if row.name in NAMES:
            readouts.setdefault(row.qubits[0], {})[row.name] = row
        elif row.name == "memory_source" and best:
            budgets.setdefault(row.qubits[0], Budget({}, doubt=row.doubt))
    for qubit, rows in readouts.items():
        budgets[qubit] = budgets.get(qubit, Budget({})).with_readout(list(rows.values()))
    return dict(sorted(budgets.items()))

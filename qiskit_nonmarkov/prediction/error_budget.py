"""The error budget of every qubit, as a table."""

import pandas as pd

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.noise.device_noise import ANALYZE_FIRST, warn_of_doubts
from qiskit_nonmarkov.noise.idle_budget import DECOUPLED, TOTAL
from qiskit_nonmarkov.noise.qubit import checked_idle_time
from qiskit_nonmarkov.results.causes import all_causes
from qiskit_nonmarkov.store.sources import Runs, noise_of


def error_budget(data: Runs, idle_time: float, *, stderr: bool = False) -> pd.DataFrame:
    r"""Return each qubit's error in an idle by cause, and the error left after decoupling.

    Each entry is one minus the average fidelity of the idle, with the neighbours in an unknown
    state and the mean phase corrected. To first order, an idle of length :math:`t` has the errors

    .. math::

        \frac{t}{3 T_1}, \qquad \frac{t}{3 T_\phi}, \qquad \frac{1 - \cos(\pi f_{zz} t)}{3}

    from relaxation, from white dephasing and from each neighbour. One warning names the qubits
    whose fits are in doubt.

    Args:
        data: An analysed run, a `DeviceNoise`, the path of a store, a folder or a ``noise.json``,
            or a list of these. If a `ReadoutIdleExperiment` is among the runs, the idle includes
            one readout of the neighbours.
        idle_time: The duration of the idle whose error is given, in seconds.
        stderr: Whether to add the standard error of each column, in further columns such as
            ``total_stderr``. Runs of earlier releases have NaN there until they are analysed again.

    Returns:
        A table with a row for each qubit. It has a column for each cause, which is NaN if the runs
        did not measure that cause. Then come ``total``, for all measured causes together, and
        ``decoupled``, for the error under the advised decoupling sequence.

    Raises:
        InputError: If the runs hold no fitted model, or ``idle_time`` is not a time in seconds.

    >>> from qiskit_nonmarkov import IdleNoiseSimulator, SpectatorZZCharacterization
    >>> backend = IdleNoiseSimulator(2, f_zz={(0, 1): 20e3}, t1=300e-6, seed=1)
    >>> budget = error_budget(SpectatorZZCharacterization([0, 1]).run(backend), 10e-6)
    >>> budget.loc[0, ["relaxation", "zz", "total", "decoupled"]].round(2).tolist()
    [0.01, 0.06, 0.07, 0.01]
    """
    noise = noise_of(data)
    time = checked_idle_time(idle_time)
    if not noise.budgeted_qubits:
        raise InputError(f"This run holds no fitted model of an idle. {ANALYZE_FIRST}")
    budgets = {qubit: noise.budget(qubit, time) for qubit in noise.budgeted_qubits}
    warn_of_doubts("The error budget", {qubit: budget.doubts for qubit, budget in budgets.items()})
    index = pd.Index(list(budgets), name="qubit")
    columns = [*all_causes(), TOTAL, DECOUPLED]
    table = pd.DataFrame([b.columns for b in budgets.values()], index, columns, dtype=float)
    if not stderr:
        return table
    errors = pd.DataFrame([b.stderrs for b in budgets.values()], index, columns, dtype=float)
    return table.join(errors.add_suffix("_stderr"))

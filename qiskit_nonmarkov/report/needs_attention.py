"""The table of what needs attention, for scripts: as a DataFrame, and as JSON or CSV records."""

from typing import TYPE_CHECKING, Any

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.noise.device_noise import ANALYZE_FIRST
from qiskit_nonmarkov.report.attention.limits import GivenLimits
from qiskit_nonmarkov.report.attention.rules import Concern
from qiskit_nonmarkov.report.attention.situation import IDLE_RESULTS
from qiskit_nonmarkov.report.digest import Digest
from qiskit_nonmarkov.store.sources import Runs

if TYPE_CHECKING:
    import pandas as pd

_NUMBERS = ["value", "stderr", "idle_time", *IDLE_RESULTS.values()]
_NUMBERS += [f"{name}_stderr" for name in IDLE_RESULTS.values()]
COLUMNS = ["qubits", "cause", "action", "detail", "name", "unit", *_NUMBERS]
COLUMNS += ["outside_limits", "command"]


def needs_attention(
    source: Runs, *, idle_time: float | None = None, limits: GivenLimits | None = None
) -> "pd.DataFrame":
    """List the qubits and edges that need attention, each with one cause and one action.

    This is the table that the summary, the report and ``--json`` show, with the most urgent first.
    The built-in rules compare a qubit with the rest of its chip, so give ``limits`` to notice a
    chip that is poor throughout.

    Args:
        source: An analysed run, a `DeviceNoise`, the path of a store, a folder or a ``noise.json``,
            or a list of these.
        idle_time: The duration of the idle whose error is given, in seconds. Qubits are compared by
            this error. The default is that of `summarize`.
        limits: The acceptable range ``(lower, upper)`` of each named result, in SI units and with
            its sign. ``None`` leaves an end open. A qubit or edge with a value outside is to be
            avoided, even if that value is in doubt. The names ``idle_error`` and
            ``decoupled_idle_error`` limit the error of the idle without and with pulses. A limit on
            a result that no run has measured gives a warning.

    Returns:
        A table with one row for each such qubit or edge, which is empty if all is well.

        - ``qubits`` is a tuple of one qubit or two.
        - ``cause``, ``action`` and ``detail`` are words.
        - ``name``, ``unit``, ``value`` and ``stderr`` give the result that shows the cause, if any.
        - ``idle_error`` and ``decoupled_idle_error``, each with a ``_stderr``, are a qubit's errors
          in an idle of ``idle_time`` without and with pulses.
        - ``outside_limits`` names every limit that is broken, even if the cause is another.
        - ``command`` is a shell command that measures again what is in doubt.

    Raises:
        InputError: If the source holds no results, or a limit has an unknown name or no range.

    >>> from qiskit_nonmarkov import DeviceSurvey, IdleNoiseSimulator
    >>> backend = IdleNoiseSimulator(3, t1=[2e-4, 1.7e-4, 3e-5], seed=1)
    >>> survey = DeviceSurvey([0, 1, 2]).run(backend)
    >>> needs_attention(survey, limits={"relaxation_time": (185e-6, None)})[["qubits", "cause"]]
      qubits                         cause
    0   (2,)                    a short T1
    1   (1,)  T1 below the limit of 185 µs
    """
    import pandas as pd

    digest = Digest.of(source, idle_time, limits)
    if not digest.qubits and not digest.noise.parts:
        raise InputError(f"There is no result here that could need attention. {ANALYZE_FIRST}")
    table = pd.DataFrame(attention_records(digest), columns=COLUMNS)
    return table.astype(dict.fromkeys(_NUMBERS, float))


def attention_records(digest: Digest) -> list[dict[str, Any]]:
    """Return the rows of `needs_attention` as dictionaries with the keys `COLUMNS`."""
    return [_record(digest, concern) for concern in digest.concerns]


def _record(digest: Digest, concern: Concern) -> dict[str, Any]:
    result = concern.result
    record = dict.fromkeys(COLUMNS) | {
        "qubits": concern.subject,
        "cause": concern.cause,
        "action": concern.action,
        "detail": concern.detail,
        "name": result.name if result else "",
        "unit": result.unit if result else "",
        "value": result and result.value,
        "stderr": result and result.error,
        "idle_time": digest.costs.time,
        "outside_limits": tuple(
            dict.fromkeys(limit.name for limit, _ in digest.situation.breaches(concern.subject))
        ),
        "command": concern.command,
    }
    if len(concern.subject) == 1 and (budget := digest.costs.of_all.get(concern.subject[0])):
        for column, name in IDLE_RESULTS.items():
            record |= {name: budget.columns[column], f"{name}_stderr": budget.stderrs.get(column)}
    return record

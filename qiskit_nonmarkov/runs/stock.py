"""Turn the results of stock experiments, such as T1, into records of a `DeviceNoise`.

A stock run that was saved with its results but not its counts cannot be fitted again, so its own
fit has to serve. That fit assumes one exponential. Its records therefore have indirect support:
they replace a model of this package only where the two disagree.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from qiskit_nonmarkov.noise.records import (
    LARGEST_NUMBER,
    STOCK_FIT,
    Coherence,
    EchoTime,
    Part,
    Relaxation,
    Support,
    ZZCoupling,
    plain_estimates,
)
from qiskit_nonmarkov.results.estimate import Estimate
from qiskit_nonmarkov.results.reasons import Why, because
from qiskit_nonmarkov.results.result_table import kind_of

# This package's name for each stock result.
_OUR_NAMES = {"T1": "relaxation_time", "T2star": "ramsey_time", "T2": "echo_time", "zz": "f_zz"}
# In seconds. No sweep resolves a shorter decay.
_SHORTEST_TIME = 1e-9


def stock_parts(rows: Iterable[Estimate]) -> Iterator[Part]:
    """Yield the records for a run's results from T1, T2Ramsey, T2Hahn or ZZRamsey.

    T1 gives a relaxation rate 1/T1. T2*, or else the echo's T2, gives a coherence that decays at
    1/T2, relaxation included. The ``zz`` of ZZRamsey is ``f_zz``, in size and sign. If a batch has
    the same result twice for the same qubits, the later one counts.
    """
    by_qubits: dict[tuple[int, ...], dict[str, Estimate]] = defaultdict(dict)
    for row in filter(_is_measurement, rows):
        by_qubits[row.qubits][_OUR_NAMES[row.name]] = _as_ours(row)
    for qubits, results in by_qubits.items():
        shared: dict[str, Any] = {"qubits": qubits, "fit": STOCK_FIT, "support": Support.INDIRECT}
        if coupling := results.get("f_zz"):
            yield ZZCoupling.of(qubits, coupling, fit=STOCK_FIT, support=Support.INDIRECT)
        if t1 := results.get("relaxation_time"):
            yield Relaxation(rate=1 / t1.value, estimates=(t1,), **_decay(t1), **shared)
        if echo := results.get("echo_time"):
            yield EchoTime(estimates=(echo,), **shared)
        if t2 := results.get("ramsey_time") or echo:
            model = Coherence(
                frequency=0.0,
                dephasing=1 / t2.value,
                includes_relaxation=True,
                has_ramsey_sweep=False,
                **_decay(t2),
                **shared,
            )
            if t2 is echo:
                # An echo does not see slow noise, so it must not replace what a Ramsey has seen.
                yield replace(model, support=Support.UNMEASURED)
            else:
                doubts = t2.doubts + because(Why.ONLY_STOCK_RAMSEY)
                yield replace(model, estimates=(t2,), doubts=doubts)


def _is_measurement(row: Estimate) -> bool:
    """Return whether a row is a usable stock result.

    A fit that failed gives no error, a huge number, or an impossibly short time.
    """
    if row.name not in _OUR_NAMES or len(row.qubits) != (2 if row.name == "zz" else 1):
        return False
    is_number = row.error is not None and row.error + abs(row.value) < math.sqrt(LARGEST_NUMBER)
    return is_number and (row.name == "zz" or row.value > _SHORTEST_TIME)


def _as_ours(row: Estimate) -> Estimate:
    """Return a stock result under this package's name and unit.

    A stock error does not allow for a misfit, so it is multiplied by √(reduced χ²) if that is above
    1.
    """
    name = _OUR_NAMES[row.name]
    error = (row.error or 0.0) * math.sqrt(max(row.chisq or 1.0, 1.0))
    notes = because(Why.STOCK_FIT)
    ours = Estimate(name, row.value, row.qubits, error, kind_of(name).unit, row.doubts, notes)
    return plain_estimates([ours])[0]


def _decay(time: Estimate) -> dict[str, Any]:
    """Return the ``doubts`` and ``deviations`` of a record whose rate is 1/T, for the time T.

    The standard error of the rate is σ_T/T², in 1/s.
    """
    return {"doubts": time.doubts, "deviations": (((time.error or 0.0) / time.value**2,),)}

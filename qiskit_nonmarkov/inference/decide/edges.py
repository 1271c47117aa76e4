"""A survey's coupling, from the fits at its two ends."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from qiskit_nonmarkov.inference.core.reasons import Reasons, Why, because
from qiskit_nonmarkov.inference.decide.couplings import Coupling
from qiskit_nonmarkov.inference.decide.rules import Judged, when

# The chance that any edge of a whole survey is called bad because its ends differ by noise.
_DISAGREEMENT_LEVEL = 0.01


def end_of(coupling: Coupling) -> Judged:
    """What one fit says of an edge, which is nothing unless it knows whose coupling that is."""
    unlabelled = when(len(coupling.owners) > 1, Why.NEIGHBOURS_ALIKE)
    return replace(coupling.judged, doubts=coupling.judged.doubts or unlabelled)


def beside_exchange(end: Judged, neighbour: int, exchanges: bool) -> Judged:
    """An end, given whether the neighbour's own fit has an exchange, which this end's lacks."""
    doubt = when(exchanges and end.error, Why.SPECTATOR_EXCHANGES, qubit=neighbour)
    return replace(end, doubts=end.doubts or doubt)


def combine_ends(ends: Mapping[int, Judged], num_edges: int) -> Judged:
    """The weighted mean of the ends that can be trusted. They come from different circuits."""
    if given := next((end for end in ends.values() if end.error == 0), None):
        return given
    failures: Reasons = ()
    for qubit, end in ends.items():
        failures += when(end.doubts, Why.END_IN_DOUBT, qubit=qubit, reasons=end.doubts)
    trusted = [end for end in ends.values() if not end.doubts]
    if not trusted:
        better = min(ends.values(), key=lambda end: np.nan_to_num(end.error or np.nan, nan=np.inf))
        return replace(better, doubts=failures)
    if len(trusted) == 1:
        return replace(trusted[0], notes=trusted[0].notes + because(Why.FROM_ONE_END) + failures)

    values, errors = np.array([(end.value, end.error) for end in trusted]).T
    tension = np.ptp(values) / np.hypot(*errors)
    mean = replace(
        trusted[0],
        value=np.average(values, weights=errors**-2),
        error=np.sum(errors**-2) ** -0.5,
        chisq=max(end.chisq or 0 for end in trusted),
    )
    if tension > -ndtri(_DISAGREEMENT_LEVEL / 2 / num_edges):
        doubt = because(Why.ENDS_DISAGREE, sigmas=tension)
        return replace(mean, error=mean.error * tension, doubts=doubt)
    return mean

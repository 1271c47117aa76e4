"""The causes of an idle's error: which a run could see, and which each term belongs to."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from qiskit_nonmarkov.inference.decide.couplings import Coupling
from qiskit_nonmarkov.inference.decide.fit_quality import FitQuality
from qiskit_nonmarkov.inference.decide.rules import Judged
from qiskit_nonmarkov.inference.decide.terms import TermResult
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.physics.mechanisms import MECHANISMS

RELAXATION, DEPHASING, ZZ = "relaxation", "dephasing", "zz"
COLLISION, UNDECIDED, READOUT = "collision", "undecided", "readout"


class Causes(NamedTuple):
    """Those that were measured, if only as zero, and that of each term and coupled spectator."""

    measured: list[str]
    of_terms: list[str]
    of_spectators: list[str]


def nouns() -> dict[str, str]:
    """Every cause, with its name in a sentence."""
    own = {m.cause or m.name: getattr(m, "noun", m.name) for m in MECHANISMS.values()}
    first = {RELAXATION: "relaxation", DEPHASING: "white dephasing", ZZ: "ZZ"}
    last = {
        COLLISION: "a frequency collision",
        UNDECIDED: "noise of an undecided kind",
        READOUT: "a readout",
    }
    return first | {cause: noun for cause, noun in own.items() if cause not in first} | last


def causes_of(
    fit: Fit,
    quality: FitQuality,
    rate: Judged,
    terms: Sequence[TermResult],
    couplings: Mapping[int, Coupling],
) -> Causes:
    """`rate` is that of the relaxation."""
    # The line of a spectator that was not read may as well be that of a hidden fluctuator.
    unsure = {k for k in fit.spectators.unlabelled if couplings[k].judged.doubts}
    of_spectators = [UNDECIDED if k in unsure else ZZ for k in fit.model.coupled]
    of_terms = []
    for place, term in enumerate(fit.model.terms):
        is_known = any(own.place == place and not own.judged.doubts for own in terms)
        if term.exchanges and fit.partners:
            of_terms.append(COLLISION)
        elif is_known or term.bends_relaxation:
            of_terms.append(term.mechanism.cause or term.mechanism.name)
        else:
            of_terms.append(UNDECIDED)
    could_see_zz = fit.observations.has_coherence and fit.spectators.could_show_zz
    seen = {
        RELAXATION: np.isfinite(rate.value),
        DEPHASING: fit.observations.has_coherence,
        ZZ: could_see_zz and set(of_spectators) != {UNDECIDED},
        READOUT: False,
    }
    measured = [
        c for c in nouns() if seen.get(c, fit.observations.has_ramsey_sweep or c in of_terms)
    ]
    return Causes([] if quality.dead else measured, of_terms, of_spectators if could_see_zz else [])

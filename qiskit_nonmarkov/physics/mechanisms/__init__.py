"""The kinds of noise that the fit can find. Each file describes one, and this list names them."""

from qiskit_nonmarkov.physics.mechanisms.base import Mechanism
from qiskit_nonmarkov.physics.mechanisms.declarations import Label, Source
from qiskit_nonmarkov.physics.mechanisms.defect import Defect
from qiskit_nonmarkov.physics.mechanisms.flicker import FlickerNoise
from qiskit_nonmarkov.physics.mechanisms.fluctuator import Fluctuator, StrayNeighbour
from qiskit_nonmarkov.physics.mechanisms.gaussian import GaussianNoise
from qiskit_nonmarkov.physics.mechanisms.line import NoiseLine
from qiskit_nonmarkov.physics.mechanisms.second_state import SecondState
from qiskit_nonmarkov.physics.mechanisms.spread import RateSpread

MECHANISMS: dict[str, Mechanism] = {
    mechanism.name: mechanism
    for mechanism in (
        Fluctuator(),
        StrayNeighbour(),
        GaussianNoise(),
        Defect(),
        FlickerNoise(),
        RateSpread(),
        SecondState(),
        NoiseLine(),
    )
}


def sources() -> dict[str, Source]:
    """The sources of memory that the mechanisms declare, by their value of ``memory_source``."""
    described = (mechanism for mechanism in MECHANISMS.values() if mechanism.about_source)
    return {m.source: m.about_source for m in described if m.source and m.about_source}


def labels() -> dict[str, Label]:
    """The words for the mechanisms' results."""
    return {name: label for m in MECHANISMS.values() for name, label in m.labels.items()}

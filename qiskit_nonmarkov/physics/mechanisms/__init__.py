"""The kinds of noise that the fit can find. Each file describes one, and this list names them."""

from qiskit_nonmarkov.physics.mechanisms.base import Mechanism
from qiskit_nonmarkov.physics.mechanisms.defect import Defect
from qiskit_nonmarkov.physics.mechanisms.flicker import FlickerNoise
from qiskit_nonmarkov.physics.mechanisms.fluctuator import Fluctuator, StrayNeighbour
from qiskit_nonmarkov.physics.mechanisms.gaussian import GaussianNoise

MECHANISMS: dict[str, Mechanism] = {
    mechanism.name: mechanism
    for mechanism in (
        Fluctuator(),
        StrayNeighbour(),
        GaussianNoise(),
        Defect(),
        FlickerNoise(),
    )
}

"""The noise mechanisms that the fit can add to T1, T2 and ZZ.

A mechanism is one class that holds all that is specific to a kind of noise: its parameters, its
effect on the qubit, starting values for a fit, its results, and its arguments of the simulator. The
rest of the project reaches mechanisms through `MECHANISMS`. To add one, write a subclass of
`Mechanism` in a new file and list it there.

The modules, in reading order:

- `base`: the interface `Mechanism`, and `Term`, which is a mechanism with parameter values.
- `declarations`: the small records that this interface takes and returns.
- `gaussian`: quasi-static and Ornstein–Uhlenbeck frequency noise. Start here for an example.
- `flicker`: 1/f frequency noise.
- `line`: a periodic modulation of the frequency.
- `fluctuator`: charge parity, telegraph noise and stray-excited neighbours.
- `spread`: a relaxation rate that differs from shot to shot.
- `second_state`: another relaxation rate or beat in a fraction of the shots.
- `defect`: a two-level system (TLS) that exchanges energy with the qubit.
"""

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
    """Return the wording for each value of the result ``memory_source`` that a mechanism gives."""
    described = (mechanism for mechanism in MECHANISMS.values() if mechanism.about_source)
    return {m.source: m.about_source for m in described if m.source and m.about_source}


def labels() -> dict[str, Label]:
    """Return the label of every result of every mechanism, by the result's name."""
    return {name: label for m in MECHANISMS.values() for name, label in m.labels.items()}

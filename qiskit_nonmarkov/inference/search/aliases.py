"""Evenly spaced delays tell a frequency only within a band. It is centred on the user's guess."""

from qiskit_nonmarkov.inference.model import names
from qiskit_nonmarkov.inference.model.likelihood import Likelihood
from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.model.parameters import FREQUENCY, Key
from qiskit_nonmarkov.inference.search.scans import Scanner


def off_centre(likelihood: Likelihood, model: Model, key: Key) -> float:
    """How far a frequency is from the user's guess of it, or else from zero."""
    guess = likelihood.constraints.guesses.get(likelihood.name(model, key))
    if guess is None:
        return model[key]
    value = model.centre if key == FREQUENCY else model[key]
    return value - guess / names.unit_of(model, key, likelihood.observations.duration)


def folded(scanner: Scanner, model: Model) -> Model | None:
    """The model's image with its frequencies in their bands, if any is outside."""
    period = scanner.spectrum.period
    if not (scanner.spectrum.aliased and scanner.likelihood.observations.has_ramsey_sweep):
        return None
    image = model
    # The couplings come first, as they move the centre of the qubit's lines.
    for key in reversed(model.frequencies):
        periods = round(off_centre(scanner.likelihood, image, key) / period)
        if periods and model.parameter(key).is_odd:
            image = image.updated({key: image[key] - periods * period})
    return None if image is model else image

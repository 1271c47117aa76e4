import pytest

from qiskit_nonmarkov import IdleNoiseSimulator, NonMarkovianCharacterization
from tests.helpers import RICH_DEVICE, run


@pytest.fixture(scope="session")
def characterization():
    """One full run with figures. Tests must not change it."""
    backend = IdleNoiseSimulator(3, seed=2, **RICH_DEVICE)
    return run(NonMarkovianCharacterization([0, 1, 2]), backend, 2000, plot=True)

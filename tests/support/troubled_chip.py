"""A chain of qubits with one of each kind of trouble, and its survey."""

from concurrent.futures import ThreadPoolExecutor

from qiskit_nonmarkov import DeviceSurvey, IdleNoiseSimulator
from tests.support.helpers import run
from tests.support.sharing import shared

SIZE = 18
SHORT_T1, DEAD, DEPHASED, DEFECT, FLUCTUATING = 0, 2, 4, 6, 8
COLLIDING = (11, 12)
STRONG_EDGE = (16, 17)


@shared
def troubled_survey():
    t1 = [3e-4] * SIZE
    t2 = [3e-4] * SIZE
    t1[SHORT_T1], t2[SHORT_T1] = 25e-6, 45e-6
    t2[DEPHASED] = 40e-6
    backend = IdleNoiseSimulator(
        SIZE,
        name="fake_chain",
        f_zz={(k, k + 1): 3e3 for k in range(SIZE - 1)} | {STRONG_EDGE: -76e3},
        t1=t1,
        t2=t2,
        readout_error=[0.5 if qubit == DEAD else 0.01 for qubit in range(SIZE)],
        defects={DEFECT: {"coupling": 20e3, "detuning": 30e3, "lifetime": 30e-6}},
        beat_frequency={FLUCTUATING: 22e3},
        collisions={COLLIDING: {"coupling": 25e3, "detuning": 60e3}},
        seed=0,
    )
    # The other core runs tests too, so processes of its own would only cost their start.
    data = run(DeviceSurvey(backend=backend), backend, None, executor=ThreadPoolExecutor(1))
    # An executor cannot be pickled.
    data.experiment.analysis.set_options(executor=None)
    return data

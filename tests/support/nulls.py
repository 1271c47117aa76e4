"""Devices without memory, and the three witnesses reduced to their p-values."""

from functools import cache

from qiskit_nonmarkov import (
    BackflowExperiment,
    IdleNoiseSimulator,
    IdleProcessTomography,
    MutualInfoExperiment,
)
from qiskit_nonmarkov.inference.core.findings import Context
from qiskit_nonmarkov.inference.core.readout import Readout
from qiskit_nonmarkov.inference.witnesses import backflow, correlations, process
from tests.support.helpers import Resampler, pair_device


def uncoupled(**changes):
    return pair_device(**{"f_zz": {(0, 1): 0}} | changes)


def steady(backend):
    return lambda progress, delay: backend


def dephased_halfway():
    before, after = uncoupled(), uncoupled(t2=1e-9)
    return lambda progress, delay: before if delay < 60e-6 else after


def drifting():
    """T2 falls from 120 to 70 µs, T1 from 200 to 150 µs, and the frequency by 2 kHz."""

    @cache
    def device(progress):
        return uncoupled(
            t2=120e-6 - 50e-6 * progress,
            t1=200e-6 - 50e-6 * progress,
            detuning=10e3 - 2e3 * progress,
        )

    return lambda progress, delay: device(round(progress, 2))


def drifting_slightly():
    """Hard to notice, on a curve so flat that a little scatter makes it rise."""
    device = cache(lambda progress: uncoupled(t1=400e-6, t2=400e-6 - 40e-6 * progress))
    return lambda progress, delay: device(round(progress, 2))


NULLS = {
    "Lindblad with detuning": lambda: steady(uncoupled(detuning=[37e3, -21e3])),
    "Gaussian dephasing": lambda: steady(uncoupled(slow_noise=4e3, t2=400e-6)),
    "Readout 1% and 6%, preparation 1%": lambda: steady(
        uncoupled(
            readout_error=[(0.01, 0.06)] * 2, preparation_error=0.01, detuning=20e3, t2=400e-6
        )
    ),
    "Readout crosstalk 2%": lambda: steady(uncoupled(readout_crosstalk=0.02)),
    "Coupled spectator left in 0": None,
    "Identity": lambda: steady(uncoupled(t1=None, t2=None, readout_error=0)),
    "Identity, readout 2%": lambda: steady(uncoupled(t1=None, t2=None)),
    "Dephased halfway, abruptly": dephased_halfway,
    "Dephased halfway, T2 = 10 µs": lambda: steady(uncoupled(t2=10e-6)),
    "Slow drift": drifting,
    "Slow drift of 10%, T2 = 400 µs": drifting_slightly,
}


def _context(rng):
    return Context(int(rng.integers(2**31)))


def backflow_p_value(dataset, rng):
    (test,) = backflow.backflow_tests(backflow.state_pairs(dataset), _context(rng)).values()
    return test.p_value


def intermediate_maps(dataset):
    (data,) = process.process_data(dataset)
    return data.intermediate_maps(Readout.of(dataset, 0, {}))


def divisibility_p_value(dataset, rng):
    return process.divisibility_test(dataset, _context(rng))[0]


def mutual_info_p_value(dataset, rng):
    (data,) = correlations.pair_data(dataset)
    measured = correlations.without_crosstalk(data, data.expectations(rng))
    p_values = correlations.growth_p_values(data, measured)
    return p_values.min() * len(p_values)


WITNESSES = {
    "backflow": (BackflowExperiment, backflow_p_value),
    "divisibility": (IdleProcessTomography, divisibility_p_value),
    "mutual_info": (MutualInfoExperiment, mutual_info_p_value),
}


def null_resampler(null, witness):
    if NULLS[null]:
        return Resampler(WITNESSES[witness][0]([0, 1]), NULLS[null]())
    if witness == "mutual_info":
        # The pair itself must be in a superposition, so the coupled spectator is a third qubit.
        backend = IdleNoiseSimulator(
            3, f_zz={(0, 2): 60e3, (1, 2): 45e3}, t1=200e-6, t2=120e-6, readout_error=0.02
        )
        return Resampler(MutualInfoExperiment([0, 1, 2], spectator_state="0"), steady(backend))
    option = {"spectator_states": ["0"]} if witness == "backflow" else {"spectator_state": "0"}
    return Resampler(WITNESSES[witness][0]([0, 1], **option), steady(pair_device()))

"""The true values of a simulated device that moves through a job of a minute."""

from dataclasses import replace

import numpy as np

from qiskit_nonmarkov.simulator.clock import Clock

JOB = 60.0
TIMES = np.geomspace(1e-6, 1e-2, 400)


def one_over_e(curve):
    """The last time at which a curve on TIMES is above 1/e."""
    hull = np.maximum.accumulate(np.abs(curve)[::-1])[::-1]
    return float(np.interp(1, -np.log(hull.clip(1e-99)), TIMES))


def job_averages(backend, qubit):
    """By result name, what a perfect measurement over the job would give beside resting qubits.

    The times are where the curves pass 1/e, once they are averaged over all shots. The spread of
    the relaxation rate is over all shots too, and the beat is that of the usual state.
    """
    device, clock = backend._device, Clock(JOB, backend._seed)
    factors = clock.rate_factors(device, qubit)[::8]
    shifts = clock.frequency_shifts(device, qubit)[::8]
    states, chances = zip(*device.with_steady_rates((qubit,)), strict=True)
    # The axes are the delay, the qubit's state, and the moment of the job.
    rates = np.outer([state.relaxation[qubit] for state in states], factors)
    kept = np.exp(-TIMES[:, None, None] * rates)
    white = np.sqrt(kept).mean(axis=2) * np.exp(-device.dephasing[qubit] * TIMES)[:, None]
    mean_rate = rates.mean(axis=1) @ chances
    variance = ((rates - mean_rate) ** 2).mean(axis=1) @ chances
    without_beats = replace(device, beat=0 * device.beat)

    def noise(shares, weights):
        shares, weights = np.array(shares), np.array(weights)
        return np.array([without_beats.noise_average(qubit, t * shares, weights) for t in TIMES])

    wander = np.exp(1j * np.outer(TIMES, shifts)).mean(axis=1)
    free = white * (wander * noise([0, 1], [-1, 1]))[:, None]
    beats = np.cos(np.outer(TIMES, [state.beat[qubit] for state in states]))
    return {
        "relaxation_time": one_over_e(kept.mean(axis=2) @ chances),
        "echo_time": one_over_e(white @ chances * noise([0, 0.5, 1], [1, -2, 1])),
        "ramsey_time": one_over_e(free @ chances),
        "with_its_beat": one_over_e(np.minimum.accumulate(np.abs((free * beats) @ chances))),
        "detuning": (device.drive[qubit] - device.frequency[qubit]) / (2 * np.pi),
        "frequency_wander": shifts.std() / (2 * np.pi),
        "relaxation_spread": np.sqrt(variance) / mean_rate if mean_rate else 0.0,
        "flicker_noise": getattr(device.spectra[qubit], "flicker", 0.0),
        "beat_frequency": device.beat[qubit] / (2 * np.pi),
        "line_frequency": device.line_frequency[qubit] / (2 * np.pi),
        "line_amplitude": device.line_amplitude[qubit] / (2 * np.pi),
    }


def true_zz(backend, pair):
    return backend._device.couplings[pair[0]].get(pair[1], 0.0) / np.pi

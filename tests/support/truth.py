"""A simulated device as a model of the fit, from which a fit can be started."""

import numpy as np

from qiskit_nonmarkov.physics.mechanisms import MECHANISMS
from tests.support.devices import TURN


def true_model(likelihood, device):
    """The device's own mechanisms, with the imperfections at the centres of their priors."""
    unit = likelihood.observations.duration
    t1 = np.broadcast_to(device["t1"], device["num_qubits"])
    t2 = np.broadcast_to(device["t2"], device["num_qubits"])
    ground = TURN * unit * device.get("detuning", {}).get(0, 0.0)
    frequency, terms = ground, []

    def add(name, **values):
        terms.append(likelihood.term(MECHANISMS[name], values))

    if beat := device.get("beat_frequency", {}).get(0):
        add("fluctuator", splitting=2 * TURN * unit * beat)
    for own in device.get("fluctuators", {}).get(0, []):
        splitting, rate = TURN * unit * own["splitting"], unit * own["rate"]
        if "population" in own:
            stray = {"population": own["population"], "thermal": 0.0}
            add("stray-excited neighbour", splitting=splitting, rate=rate, **stray)
        else:
            add("fluctuator", splitting=splitting, rate=rate)
            frequency += splitting / 2
    if width := device.get("slow_noise", {}).get(0):
        rate = unit / device["noise_correlation_time"]
        add("Gaussian noise", variance=(TURN * unit * width) ** 2, rate=rate)
    if amplitude := device.get("flicker_noise", {}).get(0):
        add("1/f noise", variance=(TURN * unit * amplitude) ** 2)
    if own := device.get("defects", {}).get(0):
        detuning = TURN * unit * own["detuning"] + ground - frequency
        add(
            "defect",
            coupling=TURN * unit * own["coupling"],
            detuning=detuning,
            rate=unit / own["lifetime"],
        )
    values = {(0, "frequency"): frequency, (0, "dephasing"): unit * (1 / t2[0] - 0.5 / t1[0])}
    values |= {(k, "decay"): unit / time for k, time in enumerate(t1)}
    values |= {(k, "splitting"): TURN * unit * f_zz for (_, k), f_zz in device["f_zz"].items()}
    return likelihood.base.updated(values).with_terms(terms)

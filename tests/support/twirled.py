"""Runs with gate twirling, as samplomatic builds them for IBM's Sampler and Estimator."""

import numpy as np
import samplomatic
from samplomatic.transpiler import generate_boxing_pass_manager

from tests.support.algorithms import bits_by_shot


def twirled_bits(backend, circuit, shots, *, pad=None, randomizations=24, **options):
    """The outcomes by shot and bit. `pad` may add pulses to the template."""
    boxing = generate_boxing_pass_manager(twirling_strategy="active_accum")
    template, samplex = samplomatic.build(boxing.run(circuit))
    drawn = samplex.sample({}, num_randomizations=randomizations, rng=1, max_workers=1)
    template = pad(template) if pad else template
    flips = drawn[f"measurement_flips.{circuit.cregs[0].name}"]
    each = shots // randomizations
    return np.vstack(
        [
            bits_by_shot(backend, template.assign_parameters(angles), each, **options) ^ flipped
            for angles, flipped in zip(drawn["parameter_values"].astype(float), flips, strict=True)
        ]
    )


def twirled_failure_rate(backend, circuit, outcome, shots, **options):
    right = np.array(list(outcome[::-1])) == "1"
    return (twirled_bits(backend, circuit, shots, **options) != right).any(axis=1).mean()

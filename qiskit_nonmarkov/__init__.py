"""Measure, explain and remove the memory in a qubit's idle noise, with Qiskit Experiments.

T1 and T2 assume Markovian noise. But ZZ coupling to neighbours, fluctuators and two-level systems
(TLS) can make an idle qubit's coherence die and come back. This package tests for such memory, fits
its source, reconstructs the memory kernel, and uses the result to improve circuits. "The paper" in
the docstrings is C.-T. Li, J. Tan, V. Gucev and D. A. Lidar, *Probing Qubit Noise with a
Channel-Resolved Post-Markovian Master Equation*.

Import every public name from here. The subpackages are internal.

- To measure, run `NonMarkovianCharacterization` on one qubit, or `DeviceSurvey` on a chip.
  `IdleNoiseSimulator` can stand in for a device, and `analyze` takes data that you already have.
- To read the results, use `summarize`, `write_report` or `error_budget`.
- To improve a circuit, use `noise_aware_pass_manager`. `circuit_noise` predicts its error.

Two records hold the source together. Counts from any origin become a `Dataset`, and every fit ends
in a `DeviceNoise`, from which all advice and predictions are made::

    files ----------+                                               +- circuits
                    +- readers - Dataset - inference - DeviceNoise -+- prediction
    jobs - acquire -+                                               +- report

Start with the docstring of ``physics``, which has the model of a qubit and its noise. Then read
the two records, in ``data/dataset.py`` and ``noise/device_noise.py``, and follow one qubit through
the analysis in ``inference/qubit.py``. Each subpackage's docstring lists its modules in reading
order. ``docs/concepts.md`` has the equations and conventions, and ``docs/architecture.md`` lists
all the subpackages.
"""

from importlib.metadata import version

import lazy_loader

__version__ = version("qiskit-nonmarkov")

# Importing Qiskit is slow, and neither a survey's worker processes nor --help need it. So each
# public name, as listed in __init__.pyi, is imported on its first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

"""Round a chip's curves to the digits that a figure shows, so that they compress well."""

from dataclasses import replace
from typing import Any

import numpy as np

from qiskit_nonmarkov.physics.kernel import MemoryKernel
from qiskit_nonmarkov.results.artifacts import Artifact

# The entries that are never rounded. Users look points up by their delays, and a fitted value may
# need more digits than are kept of its error.
_EXACT = ("delays", "values")
# The bits of the mantissa that each artifact keeps: 13 for four digits, and 24 for seven. The zeros
# after them compress well.
_BITS = {
    "fitted_sweeps": 13,
    "model_curves": 13,
    "memory_kernel": 13,
    "master_equation": 13,
    "decoupling_table": 13,
    "fit_covariance": 24,
}


def with_rounded_curves(artifact: Artifact) -> Artifact:
    """Return the artifact with its arrays rounded, or unchanged if it holds no curves."""
    if artifact.name not in _BITS:
        return artifact
    return artifact._replace(content=_rounded(artifact.content, _BITS[artifact.name]))


def _rounded(content: Any, bits: int) -> Any:
    """Round every float or complex array in nested `content` to `bits` bits of mantissa."""
    if isinstance(content, dict):
        rounded = {name: _rounded(entry, bits) for name, entry in content.items()}
        return rounded | {name: content[name] for name in _EXACT if name in content}
    if isinstance(content, list):
        return [_rounded(entry, bits) for entry in content]
    if isinstance(content, MemoryKernel):
        # The last time is not rounded, since the error band is undefined beyond it.
        times = np.append(_rounded(content.band_times[:-1], bits), content.band_times[-1:])
        return replace(content, band_times=times, band_errors=_rounded(content.band_errors, bits))
    if not isinstance(content, np.ndarray) or content.dtype not in (float, complex):
        return content
    mantissas, exponents = np.frexp(np.ascontiguousarray(content).view(float))
    return np.ldexp(np.round(mantissas * 2**bits), exponents - bits).view(content.dtype)

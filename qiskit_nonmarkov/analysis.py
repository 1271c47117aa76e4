"""The modules under which saved configurations of earlier releases name the analyses."""

import sys

from qiskit_nonmarkov.framework import analyses, characterization, reanalysis

_MOVED = {
    "analyses": analyses,
    "characterization": characterization,
    "readouts": analyses,
    "survey": analyses,
    "table": reanalysis,
}
sys.modules.update({f"{__name__}.{name}": module for name, module in _MOVED.items()})

"""Aliases that keep the saved configurations of earlier releases loadable.

Qiskit Experiments stores an analysis by the name of its module and class. Earlier releases had the
analyses in modules such as `qiskit_nonmarkov.analysis.survey`. Importing this module registers each
such name as an alias of the module in `framework` that holds those classes.
"""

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

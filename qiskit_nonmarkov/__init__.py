"""Measure, explain and remove the memory in a qubit's idle noise, with Qiskit Experiments."""

from importlib.metadata import version

import lazy_loader

__version__ = version("qiskit-nonmarkov")

# The names are listed in __init__.pyi. A survey's worker processes and --help need none of Qiskit,
# so each is imported on its first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

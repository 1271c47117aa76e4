"""An alias of the scheduling plugin, which lives in `circuits.decoupling.plugin`.

An installation of an earlier release has registered this module as Qiskit's entry point.
"""

from qiskit_nonmarkov.circuits.decoupling.plugin import DecouplingPlugin

__all__ = ["DecouplingPlugin"]

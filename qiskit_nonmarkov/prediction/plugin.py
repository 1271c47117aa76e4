"""The name under which an installation of an earlier release has registered the plugin."""

from qiskit_nonmarkov.circuits.decoupling.plugin import DecouplingPlugin

__all__ = ["DecouplingPlugin"]

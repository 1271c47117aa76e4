"""Qiskit Experiments analyses: they turn estimates into results, artifacts and figures."""

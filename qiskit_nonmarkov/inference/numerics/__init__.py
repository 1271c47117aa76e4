"""Numerical methods that know nothing of qubits' noise: likelihoods, optimisers and spectra."""

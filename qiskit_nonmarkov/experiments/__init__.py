"""The experiments, and the circuit builder that they share."""

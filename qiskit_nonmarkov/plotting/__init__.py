"""Figures, drawn from the artifacts of a run."""

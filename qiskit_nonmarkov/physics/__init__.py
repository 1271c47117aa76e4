"""Models and measures as functions on arrays. Imports NumPy and SciPy only."""

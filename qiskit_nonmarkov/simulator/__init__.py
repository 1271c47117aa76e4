"""The embedded backend. It imports nothing from the model that the fit uses."""

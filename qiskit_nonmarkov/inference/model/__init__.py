"""The fit of a model of the environment, and what follows from it."""

"""The maximum-likelihood fit of the spectator model, and what follows from it."""

"""From observations to a ranking of the models that were fitted to them."""

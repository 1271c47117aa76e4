"""What a set of mechanisms predicts of the observations, and its fit to them."""

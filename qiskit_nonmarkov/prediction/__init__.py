"""Uses of a measured model: the master equation and decoupling passes."""

"""The dataset, and the tables that it is read from and written to."""

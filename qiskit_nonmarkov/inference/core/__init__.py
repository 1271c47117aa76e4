"""What every analysis takes and returns: estimates, findings, readout and series."""

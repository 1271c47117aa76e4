"""Whether the device held still during a run."""

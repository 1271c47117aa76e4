"""`DeviceNoise`: its records, their merging and JSON, the idle channel and the choice of pulses."""

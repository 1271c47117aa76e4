"""The pass manager that chooses a layout, a routing and pulses by the noise of a device."""

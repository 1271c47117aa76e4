"""The steps of the pass: time a circuit, find its idles, choose their pulses, write them out."""

"""The matplotlib figures of a run.

Artifacts (see `results.artifacts`) and estimates go in, in SI units. Figures come out, labelled in
µs, kHz and 1/ms. Nothing is fitted here, so a stored run can be drawn again. Start at
`views.VIEWS`, which says which function draws each artifact. Those functions all take the
artifact's qubits, with the main qubit first, and its content.

The modules, in reading order:

- `views`: the list of figures, with their file names and captions.
- `style`: the colours, and the helpers for figures and axes.
- `sweeps`: the measured sweeps with the fits, their residuals and their spectrum.
- `model`: the Bloch vectors, the memory kernel and its poles.
- `witnesses`: backflow, CP-divisibility and mutual information.
- `timescales`: the noise spectrum, and the drift during a job.
- `readouts`: what readouts do to idle qubits.
- `device_map`: a survey as a graph.
- `history`: results against the date of their run.
"""

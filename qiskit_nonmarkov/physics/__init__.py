"""The physics of an idling qubit, as functions on NumPy arrays.

In go a qubit's rates, its ZZ couplings, its noise mechanisms and a pulse sequence. Out come the
mode functions ξ₁(t) of the population and ξ₂(t) of the coherence (equation 37 of the paper), and
their memory kernels. Nothing here knows of Qiskit, of counts or of fitting.

The modules, in reading order:

- `sequences`: dynamical decoupling sequences and their filter functions.
- `two_state`: the effect of one spectator or fluctuator, which is the paper's closed form.
- `mechanisms`: the kinds of noise beyond T1, T2 and ZZ, one class each.
- `environment`: the qubit with all its spectators and mechanisms.
- `kernel`: from a mode function to its memory kernel, and back.
- `exchange`: the joint Lindblad evolution with a defect, that is a two-level system (TLS).
- `channels`: Choi matrices, Pauli transfer matrices and entropies.

Start with `TwoState.amplitudes`, and then read `Environment.coherence`.

Two conventions hold throughout:

- Frequencies are angular, and any consistent unit of time works. The fit measures time in units of
  its longest delay, and other callers use seconds. A docstring says where a unit is fixed.
- A parameter (a `Value`) is a number, or a column of shape (models, 1) that evaluates a batch of
  models at once. The fit uses batches for its derivatives. Times run along the last axis.
"""

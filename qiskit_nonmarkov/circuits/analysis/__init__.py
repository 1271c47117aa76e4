"""What can be said of a circuit without knowing the device's noise.

In go a transpiled circuit and the target's durations. Out comes an `Exposure`, which tells how much
each Pauli error would matter at each place. As it holds no noise, one `Exposure` serves to compare
many layouts.

These terms are used throughout `circuits`:

- A *tick* is the unit of time of a schedule: the target's dt, or 1 ps if it has none.
- A *step* is one instruction with its timing, a `TimedInstruction`.
- A *slot* is the time between two consecutive instructions of one qubit. Delays and barriers count,
  so a qubit with n instructions has n + 1 slots.
- A *phase interval* is a run of slots in which gates only keep or reverse the qubit's Z, so that a
  phase adds up coherently. An `sx` ends one, and an `x` or a `cz` does not.
- The *risk* of a Pauli error P is 1 − ⟨P⟩² in the ideal state, or 0 if no measurement sees P.
- The *signature* of an error is a hash of the measured bits that it flips.
- The *fingerprint* of a Pauli operator is a hash of what it does to the ideal state.

The modules in reading order, of which `exposure` shows best how they fit together:

- `timed_instruction`, `timing`, `stretches`: when each instruction starts.
- `unrolling`, `twirling`: the circuit as it runs, with loops written out and in twirled layers.
- `cliffords`, `state_vectors`, `states`: the ideal state, phase intervals and fingerprints.
- `observables`, `reach`: what is measured, and the signatures.
- `wires`: a qubit's slots as arrays, and the phases that it collects in them.
- `exposure`: the risks.
"""

"""The records that all analyses share.

- `findings`: `Context`, which every analysis takes beside its dataset, and `Findings`, which it
  returns. Start here.
- `readout`: one qubit's readout errors, from calibration circuits or from the user.
- `series`: the measured Bloch vector against delay, for the tests that fit no model.
"""

"""Widening a result's error, and deciding whether the result is good or bad.

A real curve misses any simple model by a percent or two, so demanding an exact fit would reject
most qubits. Instead a value's error is widened by everything that its fit does not settle. The
value is bad only if that error is too large to be of use, or if there is an objection that no error
can express.

A value with its error goes in, and a `Judged` value with its reasons comes out. What each result
rests on (its `Basis`), and the largest error that is of use, stand in `results/result_table.py`.

- `judge`: `Concern`, which speaks against some `Basis`, and `Judge`. Start here.
- `data_concerns`: the concerns about the data. Those about a fit are in `decide/fit_concerns.py`.
"""

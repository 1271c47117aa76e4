"""The types and names of results, which the analysis, the storage and the reports share.

The analysis expresses each result as an `Estimate`: a value with its standard error, and with the
reasons for any doubt. This package defines those types, knows each result's name, unit and label,
and turns verdicts and doubts into English. It fits nothing, and does not import Qiskit.

The modules, in reading order (start with the first two):

- `estimate`: `Estimate`, and the levels and combination of p-values.
- `reasons`: every kind of doubt or note, with its wording.
- `verdict`: whether a qubit has memory, and how the verdicts of several analyses combine.
- `result_table`: each result's label and unit, what it rests on, and its largest useful error.
- `causes`: the columns of the error budget.
- `released_names`: constants for names of results that must not change.
- `artifacts`: the layout of the curves and matrices that a run stores beside its results.
- `terms` and `headline`: the words and sentences that a reader is shown.
"""

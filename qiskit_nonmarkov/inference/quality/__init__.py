"""The one place that decides whether a result is good or bad.

A fit gives values with errors. `concerns` lists what speaks against the data or the fit, each with
the `Basis` that it is about. `Judge` then widens a value's error by all that is a matter of degree,
and calls the value bad if that error is of no use, or if an objection remains. What each result
rests on, and which error is of use, stands in `results/result_table.py`.
Start reading at `judge.py`.
"""

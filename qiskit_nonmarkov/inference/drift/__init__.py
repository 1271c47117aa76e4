"""Whether the device held still during a run, and the correction for its jumps.

In averaged counts, a frequency that jumped in mid-job looks like a fluctuator, and so like memory.
This package finds such changes before the fit. A `Dataset` goes in. A `Steadiness` comes out, with
the counts to analyse and with rows such as ``drift_p_value`` and ``frequency_wander``. Start at
`steadiness.steadiness`.

A change is either a "jump", which is a step at one moment and is taken out, or "wander", which is
slow noise and is only reported. A "span" is an interval of a job, given as two shares of the job
from 0 to 1. A chunk into which the service cuts a job counts as a job of its own.

The modules, in reading order:

- `readings`: cuts one qubit's counts into slices of time.
- `detector`: tests whether the slices differ, without a model.
- `steps`: tells a step in a time series from 1/f wander.
- `motion`: follows the frequency and the relaxation rate through a job, without a model.
- `tracker`: measures them in intervals or in whole jobs, against a fitted model.
- `jumps`: corrects the counts for the jumps that were found.
- `wander`: reports the size of what is left.
- `steadiness`: runs all of these.
"""

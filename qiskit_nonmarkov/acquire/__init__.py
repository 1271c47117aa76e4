"""Send circuits to a device and collect their counts, without losing or repeating paid work.

Circuits and run options go in. Counts come out, in the form that `ExperimentData` takes, and are
written to the run's folder as they arrive, so that a run can be resumed after any failure. The
package does not know what the circuits measure.

Modules, in reading order:

- `journal`: the record of a run on disk, and `Acquisition`, which sends and resumes it. Start here.
- `devices`: one interface for running a job on IBM's devices, the simulator or any other backend.
- `submission`: how a run is cut into jobs, and how a job goes through a sampler or `backend.run`.
- `limits`: the checks that are made before anything is sent, and the remaining quota.
"""

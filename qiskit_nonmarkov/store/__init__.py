"""Save runs to an SQLite file, and read them and their noise back.

An `ExperimentData` goes in, through its own `save()`. Out come the same run through
`ExperimentData.load`, or only its `DeviceNoise`, which is far quicker to read.

Start with `service` for saving, and with `sources` for reading. The modules, in reading order:

    service      `SQLiteExperimentService`, the service that Qiskit's `save` and `load` call
    save         the progress of one save, from which the service knows when it has ended
    database     the schema, transactions and queries, and the encoding of values
    stored_runs  saving a run whole, and reading each run's noise without loading its counts
    sources      the `DeviceNoise` of whatever a user gives: runs, stores, folders or lists of them
"""

"""The command line ``qiskit-nonmarkov``, which is also ``python -m qiskit_nonmarkov``.

Arguments go in. A summary or JSON comes out on standard output, with progress and notes on standard
error, and the files of a run go to its folder. Start at `main.main`. Each command is a function
that takes the parsed options. If it prints a summary, it returns whether anything needs attention.

The modules, in reading order:

- `main`: the arguments, the exit statuses, and errors as one-line messages.
- `measure`: ``run``, ``survey``, ``spectrum`` and ``readout``, which use a device.
- `output`: prints an analysed run, and saves it to its folder and store.
- `stored`: ``analyze``, ``report`` and ``history``, which work on files.
- `status`: ``status``, which merges runs into the device as it now stands.
"""

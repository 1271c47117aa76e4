"""Small helpers that any package may use. They know nothing of qubits' physics or of Qiskit.

The modules can be read in any order:

- `errors`: the package's exceptions and its warning. Start here.
- `files`: the names of the files in a run's folder, atomic writes, and the folder's lock.
- `phrases`: lists, counts and percentages as words for messages.
- `garbage`: a pause of Python's garbage collector, for speed.
"""

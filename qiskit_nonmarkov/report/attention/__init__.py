"""Which qubits and edges need attention, each with one cause and one action.

A `Situation` goes in, which holds the device's results, its error budgets and the user's limits. A
list of `Concern` records comes out, the most urgent first. The terminal, the page,
``attention.csv``, ``--json`` and `needs_attention` all show that list. Start at
`rules.concerns_of`.

The modules, in reading order:

- `situation`: looks up results, and tells whether a qubit or an edge stands out on its chip.
- `rules`: the rules, in the order in which they are tried.
- `limits`: parses, checks and applies the user's own limits.
- `lines`: groups the concerns into a few lines, with the commands that measure them again.
"""

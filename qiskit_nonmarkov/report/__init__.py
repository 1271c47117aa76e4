"""The results in the forms that people read: a summary, an HTML report, histories and CSV files.

Analysed runs or a `DeviceNoise` go in, and text, HTML, tables and figures come out. Nothing is
fitted here. Start at `digest.Digest.of`, which decides once what the reader is told. The terminal,
the page and the data files all show that one `Digest`, so they cannot disagree.

Some words are used throughout. The "error" of a qubit is one minus the average fidelity of its
state after an idle, and ± gives one standard error. "Pulses" are dynamical decoupling (DD). A
"defect" is a two-level system (TLS) that exchanges energy with a qubit. A "row" is often one
result, an `Estimate`, and it is "in doubt" if its quality is bad. A "chip" is a survey, or more
than four qubits. The qubits of a chip are compared with each other, whereas a few qubits are
described one by one.

The modules, in reading order:

- `formatting`: writes one result as text or as JSON.
- `digest`: gathers all that the reader is told, from the modules of the next five entries.
- `idle_costs`: the error budgets, and the sentences about them.
- `attention`: the rules for which qubits and edges need attention.
- `advice`, `readout_advice`: whether to use decoupling, and what to do about nearby readouts.
- `changes`: what has changed since earlier runs.
- `details`, `run_details`: the notes and failed jobs of runs, which a `DeviceNoise` lacks.
- `key_results`, `tables`: which results are shown, and the tables of a chip.
- `text`: `summarize`, the summary for a terminal.
- `page`: `write_report`, the HTML report.
- `needs_attention`, `csv_files`, `curve_tables`: the tables for scripts.
- `figures`: `plot_qubit` and `draw_figures`.
- `history`: one qubit's or edge's results across stored runs.
"""

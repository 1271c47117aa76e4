"""The measured data, in the one form that every analysis takes.

Counts from our circuits, from stock experiments and from a lab's tables all become a `Dataset`: one
row per circuit, with its delay, preparation, pulses, measurement basis and counts. The package
`readers` builds datasets, and `inference` fits them.

Modules, in reading order:

- `dataset`: `Setting`, which describes one circuit, and `Dataset` with its stored form. Start here.
- `preparations`: the labels of initial states, such as "Xp" for |+⟩, and their Bloch vectors.
- `pulse_names`: the names of dynamical decoupling (DD) sequences, such as "cpmg2", and their
  parser.
- `caveats`: doubts about the data, which are stored beside the counts.
"""

"""Turn a lab's files and the counts of circuits into a `Dataset`.

CSV, xlsx, netCDF and HDF5 files, DataFrames and xarray datasets go into `tables.read_tables`, which
is the place to start. Out comes a dataset for each main qubit, with notes on what was assumed. A
guess that could change a result also becomes a `Caveat`, which marks that result as bad. Input that
cannot be read safely is refused with an `InputError` that says what to do.

A table takes these steps, which are also the reading order:

1. `sheet` turns the source into rows of cells. It uses `encodings` for text, `array_files` and
   `arrays` for netCDF and HDF5, `foreign` to refuse other formats, and `limits` for sizes.
   `renaming` applies the user's column names, and `quadratures` and `outcome_columns` bring other
   layouts into the usual one.
2. `header` gives each column a role, such as "time" or "p1", with the vocabulary in `columns`.
3. `rows` reads typed values from the cells, with the help of `numbers` and `labels`.
4. `qubit_names` splits the rows into blocks, each of one main qubit.
5. `lab_sweeps` and `signals` read T1, Ramsey and echo sweeps as curves, and `curves` converts the
   curves to counts. `count_tables` reads counts, Pauli expectations and Bloch vectors instead.
6. `hints` checks the user's options against the curves, whose features `shapes` finds. `pooling`
   checks that rows which are pooled belong together.
7. `tables` joins the data of each qubit.

Apart from these steps, `circuit_results` reads the raw data of an `ExperimentData`, and `to_table`
writes a dataset as a table.
"""

"""All that speaks Qiskit Experiments: the analyses, their rows and artifacts, and the store."""

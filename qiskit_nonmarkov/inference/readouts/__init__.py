"""What the readout of other qubits does to an idle one."""

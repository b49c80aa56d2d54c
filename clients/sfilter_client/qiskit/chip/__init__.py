"""T1 and Ramsey on many qubits at once."""

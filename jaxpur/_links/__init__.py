"""Links: the two-qubit states that channels deliver."""

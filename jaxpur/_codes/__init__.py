"""Stabilizer codes as purification steps: their circuits, and what those do to Pauli errors."""

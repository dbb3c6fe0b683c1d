"""The timing of hardware, and the closed form of the decay of pairs that wait."""

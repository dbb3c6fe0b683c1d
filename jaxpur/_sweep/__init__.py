"""Sweeps: a product grid of inputs, run in chunks on every device, and stored."""

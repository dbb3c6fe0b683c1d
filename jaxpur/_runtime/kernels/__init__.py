"""Compiled kernels, and the store that keeps them for later processes."""

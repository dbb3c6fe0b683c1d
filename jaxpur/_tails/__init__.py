"""Tails of the total cost of many outputs, with relative accuracy and work that does not grow with the pool.

docs/numerics.md explains the method. Everything here takes one instance, runs under `batching.kernel`, and
can be differentiated in forward mode only.
"""

"""Tails of the total cost of many outputs, with relative accuracy and work that does not grow with the pool.

docs/numerics.md explains the method. The last axis of every array runs over lanes, and shapes in comments
leave it out. They have N nodes, C mixtures, Q rows and A angles.
"""

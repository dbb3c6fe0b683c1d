"""Whole distributions: the pairs that outputs consume, and the outputs that a pool produces."""

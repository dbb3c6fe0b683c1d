"""Searches for trees of DEJMPS steps and for sequences of codes."""

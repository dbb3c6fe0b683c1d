"""Repeater chains: waiting, cut-offs, and the search for the best protocol."""

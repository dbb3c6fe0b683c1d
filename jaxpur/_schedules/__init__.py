"""Whole numbers of runs, in place of a random mix: shortlist protocols by an estimate, then judge exactly."""

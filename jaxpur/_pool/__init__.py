"""Answers for a finite pool of raw pairs, a file for each."""

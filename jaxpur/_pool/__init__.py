"""Answers for a finite pool of raw pairs."""

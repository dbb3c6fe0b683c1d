"""The public boundary: checks, precision, pytrees and printing."""

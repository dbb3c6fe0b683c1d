"""Numerical tools that know no physics: lanes, phases, logarithms, binomials and cumulants."""

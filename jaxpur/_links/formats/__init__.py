"""The forms in which people save a state. Each reader gives a matrix or named Bell weights."""

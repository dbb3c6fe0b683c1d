"""Tasks, which ask the engine questions until they have an answer, and the loops that run them."""

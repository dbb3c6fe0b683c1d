"""The search for the best chain: a beam over trees, a descent on cut-offs, and a check of the winners."""

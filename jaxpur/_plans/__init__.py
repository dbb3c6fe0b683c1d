"""Plans: a probability for each protocol of a menu, and a target."""

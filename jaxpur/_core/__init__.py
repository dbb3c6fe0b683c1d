"""What every layer shares: the precision boundary, argument checks, batching and printing."""

"""The best plan for a finite pool."""

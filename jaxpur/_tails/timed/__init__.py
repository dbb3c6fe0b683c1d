"""The engine's laws for outputs whose pairs decayed, and its shortcuts for a deadline."""

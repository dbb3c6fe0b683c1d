"""The paper's two slow methods, as checks on the engine."""

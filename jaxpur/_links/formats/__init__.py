"""Each format gives named variables, among which `state` finds the state."""

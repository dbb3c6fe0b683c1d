"""The two back ends of the one numerical source: JAX, and NumPy for work too small to repay compiling."""

from jaxpur._runtime.backends.switch import at, checkpoint, custom_jvp, is_numpy, jit, lax, with_stand_in, xp

__all__ = ["at", "checkpoint", "custom_jvp", "is_numpy", "jit", "lax", "with_stand_in", "xp"]

"""Tell decay from noise as the cause of a fidelity out of reach, by taking each away in turn."""

import dataclasses

import numpy as np

from jaxpur._core.checks import reaches_target
from jaxpur._core.display import number, time_text
from jaxpur._decay.timing import Timing
from jaxpur._menus.timed import Stepped


def still_rising(fidelity: np.ndarray) -> bool:
    """Whether the last rounds gained enough to show in print, next to the nearer of fidelity 1/2 and 1."""
    before, best = fidelity[:-3].max(), fidelity.max()
    return bool(best - before > 1e-4 * min(best - 0.5, 1 - best))


def what_caps(family: Stepped, clock: Timing, target: float, best: float, where: str) -> str | None:
    """Why one instance reaches only `best`, with the protocols `where`. None if neither is to blame."""
    forever = np.array(np.inf)
    lasting = dataclasses.replace(clock, t1=forever, t2=None if clock.t2 is None else forever)
    noisy, noiseless = (family.gate_error, family.readout_error), (0.0, 0.0)
    sources = [name for name, error in zip(("gate", "readout"), noisy, strict=True) if error > 0]
    t2 = 2 * float(clock.t1) if clock.t2 is None else float(clock.t2)
    noise, decays = f"{' and '.join(sources)} noise", np.isfinite(t2)

    def reaches(errors: tuple[float, float], memory: Timing) -> bool:
        fidelity = np.asarray(family.deepest(target, errors, memory).fidelity)
        return reaches_target(fidelity.max(), target) or (
            family.from_raw is not None and still_rising(fidelity)
        )

    if not (sources or decays) or not reaches(noiseless, lasting):
        return None
    cap = f"the fidelity at {number(best)} with {where}"
    # This is more often a forgotten unit than real hardware.
    if (wait := float(clock.attempt_time / clock.attempt_success)) > t2:
        cap += f" (a raw pair takes {time_text(wait)} on average, and t2 is {time_text(t2)})"
    if sources and decays:
        decay_suffices, noise_suffices = not reaches(noiseless, clock), not reaches(noisy, lasting)
        if decay_suffices == noise_suffices:
            remedy = "both must improve" if decay_suffices else "without either one it is in reach"
            return f"decay and {noise} together cap {cap} ({remedy})"
        decays = decay_suffices
    return f"{'decay' if decays else noise} caps {cap}"

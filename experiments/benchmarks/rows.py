"""The rows of the benchmark's table."""

# Work, jaxpur's figure, the figure it is held against, their ratio, and the goal with whether it is met.
Row = tuple[str, str, str, str, str]


def duration(time: float) -> str:
    unit, scale = ("s", 1) if time >= 1 else ("ms", 1e3) if time >= 1e-3 else ("µs", 1e6)
    return f"{time * scale:.3g} {unit}"


def verdict(goal: str, met: bool) -> str:
    return f"{goal}: {'met' if met else '**missed**'}"


def faster(work: str, ours: float, theirs: float, goal: float | None = None) -> Row:
    ratio = theirs / ours
    factor = max(ratio, 1 / ratio)
    shown = f"{factor:,.{0 if factor >= 100 else 1}f} times {'faster' if ratio >= 1 else 'slower'}"
    wanted = "" if goal is None else verdict(f"≥ {goal:,}", ratio >= goal)
    return work, duration(ours), duration(theirs), shown, wanted


def longer(work: str, ours: float, other: float, goal: float) -> Row:
    ratio = ours / other
    return (
        work,
        duration(ours),
        duration(other),
        f"{ratio:.2f} times as long",
        verdict(f"≤ {goal}", ratio <= goal),
    )


def memory(work: str, peak: float) -> Row:
    return work, f"{peak / 1e9:.2f} GB", "", "", verdict("< 2 GB", peak < 2e9)


def in_starts(work: str, ours: float, start: float, goal: float | None = None) -> Row:
    ratio = ours / start
    wanted = "" if goal is None else verdict(f"≤ {goal}", ratio <= goal)
    return work, duration(ours), duration(start), f"{ratio:.1f} starts", wanted


def counted(work: str, count: float, goal: float) -> Row:
    shown = f"{count:,}" if isinstance(count, int) else f"{count:.3g}"
    return work, shown, "", "", verdict(f"≤ {goal}", count <= goal)


def within(work: str, time: float, goal: float) -> Row:
    return work, duration(time), "", "", verdict(f"≤ {duration(goal)}", time <= goal)

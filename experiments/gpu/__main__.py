"""Compile each kind of kernel for an A100, with no GPU: `python -m experiments.gpu [KIND ...]`.

It needs the extra `gpu-compiler`. The kind `bounds` also gets a model of its speed.
It fails if a kernel takes more memory than jaxpur allows for.
"""

import argparse
from pathlib import Path

import jax

from experiments.gpu.card import Compiled, card
from experiments.gpu.kinds import KINDS, bounds_of_many_links
from experiments.gpu.model import report
from experiments.gpu.program import Program

_COLUMNS = "Kind", "Kernel", "Width", "CPU s", "GPU kernels", "Loops", "Branches", "MB", "Our estimate"


def _row(kind: str, made: Compiled) -> str:
    counts = Program(made.text).counts()
    estimate = "" if made.estimate is None else f"{made.estimate / 1e6:,.0f}"
    cells = (
        *(kind, f"`{made.name}`", f"{made.width:,}", f"{made.cpu_seconds:.0f}"),
        *(str(counts[name]) for name in ("launches", "loops", "branches")),
        *(f"{made.memory / 1e6:,.0f}", estimate + " (too low)" * _is_too_low(made)),
    )
    return f"| {' | '.join(cells)} |"


def _is_too_low(made: Compiled) -> bool:
    return made.estimate is not None and made.estimate < made.memory


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.gpu", description=__doc__)
    parser.add_argument("kinds", nargs="*", metavar="KIND", help=f"{', '.join(KINDS)}; all by default")
    parser.add_argument("--save", type=Path, metavar="FOLDER", help="write each scheduled program there")
    options = parser.parse_args()
    if unknown := [kind for kind in options.kinds if kind not in KINDS]:
        parser.error(f"there is no kind {unknown[0]!r}; choose from {', '.join(KINDS)}")
    # Without CUDA among the platforms, the plugin lends its compiler and asks for no driver.
    jax.config.update("jax_platforms", "cpu")
    print(f"JAX {jax.__version__}, compiling for {card().device_kind}. Nothing runs on it.\n")
    print(f"| {' | '.join(_COLUMNS)} |\n{'|---' * len(_COLUMNS)}|")
    too_low, bounds = [], None
    for kind in options.kinds or KINDS:
        for number, made in enumerate(KINDS[kind]()):
            print(_row(kind, made), flush=True)
            too_low += [made.name] * _is_too_low(made)
            bounds = made if kind == "bounds" else bounds
            if options.save:
                options.save.mkdir(parents=True, exist_ok=True)
                (options.save / f"{kind}-{number}.hlo").write_text(made.text)
    if bounds:
        print("", *report(bounds_of_many_links(), Program(bounds.text)), sep="\n")
    if too_low:
        raise SystemExit(f"the memory estimate is too low for: {', '.join(too_low)}")


if __name__ == "__main__":
    main()

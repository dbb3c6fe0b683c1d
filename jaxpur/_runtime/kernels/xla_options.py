"""The options with which XLA compiles kernels for a CPU."""

from typing import Any

import jax


def cpu_options(thorough: bool, serial: bool = False) -> dict[str, Any]:
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    skipped = ["cpu-parallel-task-assigner"] if serial else []
    if serial:
        # This library shares even small sums out among threads.
        options["xla_cpu_experimental_ynn_fusion_type"] = ""
    if not thorough:
        # Each part costs a copy of the module.
        options["xla_cpu_parallel_codegen_split_count"] = 4
        # LLVM's own level 1 does not vectorise, so this takes its level 2 without the slow passes.
        options |= {"xla_backend_optimization_level": 2, "xla_llvm_disable_expensive_passes": True}
        if jax.__version_info__ < (0, 11):
            # Here XLA still has its older code generator, and slow analyses of loops. Each saving is a half.
            options["xla_cpu_use_fusion_emitters"] = False
            skipped += [
                "while-loop-invariant-code-motion",
                "simplify-while-loops",
                "while-loop-trip-count-annotator",
            ]
    if skipped:
        options["xla_disable_hlo_passes"] = ",".join(skipped)
    return options


def compile_with(lowered: Any, options: dict[str, Any]) -> Any:
    """XLA's options come and go, and none of ours changes a result. So one that it refuses is left out."""
    try:
        return lowered.compile(options or None)
    except Exception as error:
        accepted = {name: value for name, value in options.items() if name not in str(error)}
        if len(accepted) == len(options):
            raise
    return compile_with(lowered, accepted)

"""Where work runs: batches and layouts, kernels, memory, threads and progress."""

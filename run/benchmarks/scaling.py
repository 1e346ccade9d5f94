"""What grows with the number of ranks, on Example 2 at order 2, refine 4. Nothing here is timed."""

from benchmarks.jobs import example2, heading, measure, python, row


def run() -> None:
    heading(
        "Ranks", "Cells", "Ghost share", "Iterations", "Halo kB", "Halo messages", "Multigrid kB",
        "Multigrid messages", "Reductions", "MB above a tiny run",
    )  # fmt: skip
    for ranks in (1, 2, 4, 8, 16, 32, 64):
        tiny, result = (measure(example2(2, refine, ranks, fields=True)) for refine in (0, 4))
        traffic = measure(python("-m", "benchmarks.inside", "traffic", 2, 4, ranks=ranks))
        cells, ghosts = (result["partition"][key] for key in ("cells_max", "ghost_cells_max"))
        counts = [traffic[key] / (1000 if key.endswith("bytes") else 1) for key in list(traffic)[:5]]
        extra = (result["peak_memory"]["max"] - tiny["peak_memory"]["max"]) / 1e6
        row(
            ranks,
            f"{cells:,}",
            f"{ghosts / cells:.0%}",
            result["solver"]["iterations"],
            *(f"{n:.0f}" for n in [*counts, extra]),
        )

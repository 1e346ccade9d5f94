"""Splitting work on many cells into pieces whose temporaries stay in the processor's cache."""

from collections.abc import Iterator

CHUNK_POINTS = 16_384


def chunks(count: int, points_each: int) -> Iterator[slice]:
    """Yield consecutive slices that cover `count` items, each of which brings `points_each` points."""
    step = max(1, CHUNK_POINTS // points_each)
    for start in range(0, count, step):
        yield slice(start, min(start + step, count))

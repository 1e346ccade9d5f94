"""A SIMD vector of LANES doubles for numba, with loads, stores, gathers and arithmetic.

Kernels vectorise across cells: each SIMD lane holds the same quantity of a different cell or block. Numba's own
vectoriser unrolls a short loop over lanes into scalar code, and cannot vectorise a gather. LLVM maps these vectors to
whatever registers the processor has. Arrays are flat, positions count doubles, and nothing checks bounds.
"""

from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np

LANES = 8


@dataclass(frozen=True)
class Intrinsic:
    """Stands for an operation that only kernels can call. Its module needs numba, and is imported only to compile."""

    name: str
    module: str = "parmfmfe.kernels.intrinsics"

    def implementation(self) -> Any:
        return getattr(import_module(self.module), self.name)

    def __call__(self, *arguments: Any) -> Any:
        raise TypeError(f"`{self.name}` has no Python form, so only a kernel can call it")


# `intrinsics` describes each. Vectors also have +, - and *.
load = Intrinsic("load")
store = Intrinsic("store")
broadcast = Intrinsic("broadcast")
zeros = Intrinsic("zeros")
gather = Intrinsic("gather")
scatter = Intrinsic("scatter")
prefetch = Intrinsic("prefetch")
reciprocal = Intrinsic("reciprocal")
contract = Intrinsic("contract")


def aligned_zeros(count: int) -> np.ndarray:
    """Return zeros that start on a cache line, so that no SIMD vector straddles two."""
    # Before NumPy 2.2, `np.zeros` alone does not ask for huge pages, which spare the operator many misses of the TLB.
    memory = np.full(count + LANES, 0.0)
    skipped = -memory.ctypes.data // 8 % LANES
    return memory[skipped : skipped + count]

"""What compiled kernels share: their cache and the SIMD type."""

"""The discrete system: node blocks, the matrix-free pressure operator, and couplings."""

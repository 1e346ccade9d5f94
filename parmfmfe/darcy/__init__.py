"""The discrete flow problem: coefficients, node blocks, the pressure operator, loads, boundaries and wells."""

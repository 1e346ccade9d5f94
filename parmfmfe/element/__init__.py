"""The reference cell [0, 1]^d: quadrature, bases, curl bubbles and the multilinear map."""

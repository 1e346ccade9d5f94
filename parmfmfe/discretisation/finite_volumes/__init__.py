"""MODFLOW's own discretisation: a head in each cell, and a conductance between each two that touch."""

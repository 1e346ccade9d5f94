"""The measurements behind the manual's figures. `run/benchmark` starts them."""

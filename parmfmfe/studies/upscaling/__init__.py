"""The parts of upscaling: coarse blocks, their shapes, and the flow through them."""

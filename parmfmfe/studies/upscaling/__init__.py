"""Upscaling: coarse blocks, their shapes, the flow through them, and their tensors."""

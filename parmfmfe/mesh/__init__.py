"""Meshes: boxes, readers, checks, refinement, partition, ghosts and topology."""

"""Transient flow: its time steps, and the checkpoints and fields that it keeps on the way."""

from parmfmfe.studies.transient.run import TransientStudy

__all__ = ["TransientStudy"]

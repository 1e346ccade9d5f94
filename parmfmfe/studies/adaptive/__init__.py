"""Refining a mesh where it is needed, until the reported numbers are as accurate as was asked."""

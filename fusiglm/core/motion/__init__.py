"""Rigid motion of frames: measured against a reference image, and undone."""

"""Transforms between a template and a recording, resampling through them, and their check."""

"""A run made ready to be fitted: its frames scaled and smoothed, with their clocks and design."""

"""Designs and fits across animals."""

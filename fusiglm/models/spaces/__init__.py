"""Recordings in a template's space: placed, checked, carried to it, and given its regions."""

"""Interfaces, and the nodes that run them with a cache that can be trusted."""

"""A fit at any level, the estimate of a contrast from it, and estimates combined."""

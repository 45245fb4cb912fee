"""Building blocks with no statistics of their own: compiled kernels, threads, bases and tails."""

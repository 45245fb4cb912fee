"""Where and when the nodes of a graph run: in this process, in workers, or on a cluster."""

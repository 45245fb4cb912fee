"""The output folder: what a run puts there, what it leaves, and the record of both."""

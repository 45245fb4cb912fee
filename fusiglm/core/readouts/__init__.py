"""Time courses, single trials and seed maps: fixed weights on the frames of a run."""

"""Time courses, single trials and seed maps of recordings, and their files."""

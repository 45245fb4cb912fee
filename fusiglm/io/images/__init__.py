"""Recordings, maps and masks in every format, with their grids and frame times."""

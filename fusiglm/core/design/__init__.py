"""From events and frame times to a design matrix, and contrasts written over its columns."""

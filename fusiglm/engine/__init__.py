"""Nipype made dependable: node base classes, cache checks, resources and provenance."""

import os

# Nipype would otherwise ask a server for its latest version.
os.environ.setdefault("NIPYPE_NO_ET", "1")

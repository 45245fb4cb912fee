"""Labels, rows and units as people type them: recognised, joined, or named as a problem."""

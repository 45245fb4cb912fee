"""Templates, transforms to them in each format, and the names of an atlas's regions."""

"""A study's runs and their tables, its model file, and the names of its outputs."""

"""The statistics: arrays and DataFrames in and out."""

"""Models of the noise in time: each fits a design to voxels and returns a `Fit`."""

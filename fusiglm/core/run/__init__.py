"""One run, from its frames to its fit: scaling, smoothing, confounds and the fitting path."""

"""One run, real or simulated: scaling, smoothing, confounds and the fitting path."""

"""Our own versioned files: fits, contrasts, HRFs and the provenance record."""

"""Our own versioned files: fits, contrasts and the provenance record."""

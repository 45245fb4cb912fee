"""The `fusiglm` command."""

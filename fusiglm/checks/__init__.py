"""What a model asks of a study, and its files checked: before a run, and against its record."""

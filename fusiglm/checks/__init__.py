"""The model that suits a study, what a model asks of it, and its files checked."""

"""Planning a study: the model that suits it, the analyses it asks for, and its files checked."""

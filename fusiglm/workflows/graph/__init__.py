"""The nodes and connections of an analysis, which a study and the two builders share."""

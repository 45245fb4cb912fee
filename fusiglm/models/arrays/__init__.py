"""The estimators' labelled arrays and DataFrames, to and from the forms that the nodes share."""

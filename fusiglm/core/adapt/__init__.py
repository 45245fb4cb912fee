"""The steps that adapt a fit to its data, one to a module, and the plan that they make."""

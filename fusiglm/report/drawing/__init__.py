"""Figures as plain descriptions, and their SVG.

The report writes them itself, in a hundredth of the time that Matplotlib takes to lay out its
axes. `fusiglm.plotting` draws the same panels with Matplotlib, for users to change.
"""

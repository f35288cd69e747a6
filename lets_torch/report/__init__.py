"""Plots and the HTML report. Knows nothing of the command line."""

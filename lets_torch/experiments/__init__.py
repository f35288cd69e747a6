"""Power studies and the paper's experiments. Knows nothing of the command line."""

"""Which rows to ask for next, and the verdict. Knows nothing of files or oracles."""

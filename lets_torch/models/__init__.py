"""The standardised pool, and the models that score its rows from labels. Knows nothing of tests."""

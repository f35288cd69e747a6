"""Classifiers, calibration and the Lightning modules. Knows nothing of tests."""

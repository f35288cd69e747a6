"""Turns whatever a user has into rows, ids, names and notes. The library and the command both read through it."""

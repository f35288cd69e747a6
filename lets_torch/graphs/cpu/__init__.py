"""Loops that Numba compiles for the CPU: a faster way to the trees of `graphs/boruvka.py`, and the matching's solver.

Numba's cache notices edits to one file only. After changing a helper in `lists.py`, touch the files that import it.
"""

"""Distances, spanning trees and matchings. Knows nothing of labels.

`spanning.py` and `matching.py` hold the public functions. `boruvka.py` defines the tree in tensor operations, for any
device, and `cpu/` finds the same tree with compiled loops.
"""

"""Distances, spanning trees and matchings. Knows nothing of labels."""

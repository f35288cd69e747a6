"""Sentences, pictures and HTML, made from the plain values in `record.py`."""

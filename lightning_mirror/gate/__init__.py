"""Mirrored training: what a model reads in place of its inputs, and how that mix learns."""

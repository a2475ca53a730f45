"""Decoys for the features, built without the target. Needs torch.

Inside this package a block of windows is laid out as (values, rows): see ``layout.Layout``.
"""

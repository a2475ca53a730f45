"""Decoys for the features, built without the target. Needs torch.

Inside this package windows are (columns, time, rows), or flat as (values, rows): see ``Layout``.
"""

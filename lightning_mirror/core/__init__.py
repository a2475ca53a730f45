"""Argument checks, seeds, warnings, progress, files and memory limits."""

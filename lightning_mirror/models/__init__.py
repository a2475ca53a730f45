"""The backbones and shortcuts of SequenceModel. Needs torch."""

"""From arrays and frames to a checked Design and Target."""

"""What only the checkpoints of earlier releases need. Nothing here may change its results."""

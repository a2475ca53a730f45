"""The method's tuned constants, each with its reason, one file a stage."""

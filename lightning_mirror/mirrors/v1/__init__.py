"""Version 1 of the matched mirror. Checkpoints rebuild their decoys with it: change no number."""

"""What a model reads in place of its inputs: the gate's mix of the copies, or X + N and X - N."""

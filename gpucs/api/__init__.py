"""The public calls: each checks its input, builds a problem and chooses a method."""

"""The evaluations of a plain objective: the workers that make them, and the table of them all."""

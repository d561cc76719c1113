"""The search for evaluations that end one at a time, in any order. It runs in NumPy."""

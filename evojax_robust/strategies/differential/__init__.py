"""Differential evolution: one algorithm, whose mutation, adaptation and archive are parts."""

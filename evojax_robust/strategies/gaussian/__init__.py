"""Strategies that adapt one normal distribution: CMA-ES and natural evolution strategies."""

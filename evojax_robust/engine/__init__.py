"""Runs any strategy on any problem: the generation loop, `minimize`, `sweep` and the store."""

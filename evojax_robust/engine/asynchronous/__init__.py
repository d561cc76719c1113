"""Searches whose results arrive one at a time: `Search`, and `minimize(asynchronous=True)`.

The table of evaluations is their whole state. Whatever else they hold is rebuilt from it.
"""

"""The strategy protocol: the base classes, their records, and the code that calls them."""

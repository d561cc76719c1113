"""Search spaces: layouts of pytrees, bounds, and integer and categorical variables."""

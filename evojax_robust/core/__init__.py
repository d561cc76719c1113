"""What every strategy stands on: the protocol, the search space, sampling and ranking."""

"""Evolution strategies and evolutionary programming that adapt their own step sizes."""

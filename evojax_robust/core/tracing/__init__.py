"""The functions that users hand over, recognised by what they compute now and not by identity."""

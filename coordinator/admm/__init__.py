"""The mathematics, with no time and no messages."""

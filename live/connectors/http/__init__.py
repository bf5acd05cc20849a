"""The HTTP face of a party that operates."""

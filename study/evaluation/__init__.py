"""The cost of a schedule on wind and sun that it was not planned on."""

"""The cost of a schedule on weather, consumption and prices that it was not planned on."""

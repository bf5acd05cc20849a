"""The private side of a microgrid: the devices, the local controller (LC) that plans for them, and its executor."""

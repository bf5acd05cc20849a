"""Loading a case, and running its parties: as processes, in the simulator, or in containers."""

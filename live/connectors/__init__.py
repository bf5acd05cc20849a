"""Connectors, which carry measurements and setpoints between a party and outside programs."""

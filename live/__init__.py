"""What a party needs in live operation: the clock, telemetry, its state store and its connectors."""

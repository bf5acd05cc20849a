"""Rolling dispatch over a span of the past."""

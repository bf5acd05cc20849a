"""A simulated plant, which stands in for a site's hardware in tests and under `operate --simulate --mishaps`."""

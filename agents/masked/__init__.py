"""The part of an LC that takes part in a masked run."""

"""The search over on/off decisions (unit commitment). search.py describes the method."""

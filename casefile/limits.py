"""Sizes beyond which input is refused, before any work is spent on it."""

MAX_SLOTS = 10_000
MAX_SLOT_MINUTES = 10_080
MAX_AGENTS = 20_000
MAX_AGENT_SLOTS = 20_000_000
MAX_REPLAY_VALUES = 20_000_000
MAX_SAMPLE_VALUES = 50_000_000
MAX_PAST_DAYS = 3660
MIN_HISTORY_DAYS = 10
MAX_NAME_BYTES = 100
MAX_MAGNITUDE = 1e15
MAX_TOML_BYTES = 16 * 2**20
MAX_DATA_BYTES = 128 * 2**20
# In JSON and XML: the depth of nesting, and the number of objects, lists or elements.
MAX_NESTING = 64
MAX_ELEMENTS = 5_000_000
MAX_CUTS = 100
"""The Benders cuts that the commitment search keeps."""

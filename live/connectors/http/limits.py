"""What a client may cost."""

MAX_BODY_BYTES = 1 << 20
MAX_VALUE = 1e15
MAX_KEY_LENGTH = 200
YEARS = range(1970, 2200)
MAX_CONNECTIONS = 64
CLIENT_SECONDS = 10.0
"""To send a request's headers; and again to send its body."""
PARTY_SECONDS = 30.0
"""For the party to take a request in."""
CPU_SHARE = 0.1
BURST_SECONDS = 0.05

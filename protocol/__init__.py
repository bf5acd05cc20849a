"""The wire protocol: messages, their encoding, sockets, keys, masks and fault injection."""

"""The HTTP endpoint of a party in live operation.

server.py listens on a thread of its own, and routes.py answers each request. A GET is answered from the party's latest
view (documents.py). Any other request is read (request_bodies.py), parsed (../parsing.py) and handed to the party
through its mailbox.
"""

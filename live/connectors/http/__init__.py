"""The HTTP endpoint of a party in live operation.

server.py listens on a thread of its own, and routes.py answers each request. A GET is answered from the party's latest
view (documents.py). A PUT is parsed (request_bodies.py) and handed to the party through its mailbox.
"""

"""The devices, and the local controller that serves them."""

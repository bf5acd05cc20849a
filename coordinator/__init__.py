"""The coordinator: its state machine, membership, retransmission, delivery and checkpoints. admm/ holds the method."""

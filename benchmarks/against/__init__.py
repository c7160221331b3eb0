"""The comparisons that peers.py runs: one module a peer, and what they share."""

"""The edge engine."""

"""The edge engine: a time-domain Yee scheme with metal, Debye media, thin wires and ports."""

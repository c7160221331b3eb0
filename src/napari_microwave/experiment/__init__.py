"""What a researcher sets up and measures, in physical units."""

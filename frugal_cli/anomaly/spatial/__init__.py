"""The spatial reference: what is normal at each location."""

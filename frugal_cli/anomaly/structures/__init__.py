"""Each structure's measures against their norms."""

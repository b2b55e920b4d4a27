"""The statistics that the tests and experiments compute."""

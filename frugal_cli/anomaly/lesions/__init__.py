"""Lesions: proposed, judged against healthy people, and outlined in the subject's own scan."""

"""Runs a study: its plan, the chunks of trials, the workers, and the reuse of stored work."""

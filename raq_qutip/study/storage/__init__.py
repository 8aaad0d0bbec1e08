"""Keeps a study: result files, the journal of finished chunks, and the record of their origin."""

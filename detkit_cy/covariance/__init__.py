"""Structured and distributed matrices, each behind the same few verbs."""

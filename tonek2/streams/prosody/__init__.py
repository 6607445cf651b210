"""The papers' prosody models."""

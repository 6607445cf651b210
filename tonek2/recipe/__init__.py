"""The stages of the recipes."""

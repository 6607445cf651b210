"""The HTML pages and the pictures that we write."""

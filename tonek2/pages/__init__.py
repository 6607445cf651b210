"""The HTML pages that we write, with the shell and the drawing of pitch that they share."""

"""Files, audio and worker processes: what every other layer stands on."""

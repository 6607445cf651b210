"""Sizes past which input is refused. All lie well above real use; docs/scale.md lists them."""

MAX_LATTICE_ARCS = 50_000_000
MAX_LATTICE_BYTES = 1 << 30  # one lattice in a Kaldi archive, unzipped
MAX_ALIGNMENT_GROWTH = 2_000  # partial words made for each arc going into the word aligner
MAX_ALIGNMENT_TOKENS = 60_000_000
MAX_AUDIO_SECONDS = 4 * 3600
MAX_PIPED_BYTES = 8 << 30  # the output of one wav.scp command
MAX_SYMBOL_ID = 50_000_000
MAX_JSON_DEPTH = 100  # lists and objects inside one another

"""Sizes past which input is refused. All lie well above real use; docs/scale.md lists them."""

MAX_LATTICE_ARCS = 50_000_000
MAX_LATTICE_BYTES = 1 << 30  # one lattice in a Kaldi archive, unzipped
MAX_ALIGNMENT_GROWTH = 2_000  # partial words made for each arc going into the word aligner
MAX_ALIGNMENT_TOKENS = 60_000_000
MAX_AUDIO_SECONDS = 4 * 3600
MAX_RECORDING_SECONDS = 24 * 3600  # one that is read a stretch at a time
MAX_PIPED_BYTES = 8 << 30  # the output of one wav.scp command
MAX_SYMBOL_ID = 50_000_000
MAX_HOTWORDS = 200_000
MAX_CONTEXT_CHARACTERS = 20_000_000  # of all the documents that `correct` is given
MAX_DOCX_BYTES = 1 << 30  # unzipped, with its pictures
MAX_JSON_DEPTH = 100  # lists and objects inside one another
MAX_TRANSCRIPT_BYTES = 64 << 20  # subtitles, a recogniser's output, terms or readings, unzipped
MAX_TEXT_BYTES = 512 << 20  # of any other text that is held whole, and of one line, unzipped
MAX_SCORED_PAIRS = 400_000_000  # of characters, in a stretch where two running texts never agree
MAX_UTTERANCE_PAIRS = 100_000**2  # of characters, in one utterance that is scored
MAX_REVIEW_CLIPS = 3_000  # in one page of `correct --report`, at about 20 kB each

"""The peer of decoding.py: Kaldi's lattice decoder and determinisation. Runs on Python 3.7.

Prints the seconds that they took, and each utterance's best word ids, as JSON.
"""

import json
import sys
import time

import numpy as np
from kaldi import decoder, fstext
from kaldi.fstext import utils
from kaldi.lat.functions import determinize_lattice_pruned
from kaldi.matrix import Matrix


def main(work, beam, lattice_beam, max_active):
    options = decoder.LatticeFasterDecoderOptions()
    options.beam = float(beam)
    options.lattice_beam = float(lattice_beam)
    options.min_active = 30
    options.max_active = int(max_active)
    graph = fstext.StdConstFst.read(work + "/HLG.fst")
    search = decoder.LatticeFasterDecoder(graph, options)
    seconds = 0.0
    paths = {}
    for name, scores in np.load(work + "/scores.npz").items():
        matrix = Matrix(scores)
        start = time.process_time()
        search.decode(decoder.DecodableMatrixScaled(matrix, 1.0))
        determinize_lattice_pruned(search.get_raw_lattice(), options.lattice_beam)
        seconds += time.process_time() - start
        paths[name] = utils.get_linear_symbol_sequence(search.get_best_path())[1]
    print(json.dumps([seconds, paths]))


if __name__ == "__main__":
    main(*sys.argv[1:])

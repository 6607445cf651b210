# The defaults for --system large. Its sharper scores let the search afford a larger graph.
vocabulary: 100000
lm-prune: 2.0e-7
# BERT can only choose among the homophones that the lattices keep.
beam: 15
lattice-beam: 12

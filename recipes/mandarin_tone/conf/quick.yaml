# For a first look at a new corpus: run.sh --config conf/quick.yaml ...
# Any option of `run.sh --help` can be set here.
gaussians: 4
lm-prune: 3.0e-6
beam: 11
lattice-beam: 5
max-active: 1000
tdnn-epochs: 5
scorer-epochs: 5

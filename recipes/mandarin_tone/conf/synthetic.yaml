# The defaults for --corpus synthetic. Its ten minutes of speech need little training, and less
# work than it takes to start a second process.
nj: 1
gaussians: 4
tdnn-epochs: 5
scorer-epochs: 5

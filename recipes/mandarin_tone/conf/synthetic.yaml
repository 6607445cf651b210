# The defaults for --corpus synthetic. Its ten minutes of speech need little training, and only
# the neural stages have enough work to pay for a second process.
nj: 1
training-nj: 2
gaussians: 4
tdnn-epochs: 5
scorer-epochs: 5

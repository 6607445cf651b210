# Gaussians an HMM state. One speaker's few hundred words cannot fill many.
gaussians: 8

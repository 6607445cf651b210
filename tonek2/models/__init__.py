"""Networks, pretrained models and acoustic models. The shipped weights lie beside them."""

"""The tables of Tian's "Multi-Source Transfer Learning of Sparse Single-Index Models", measured afresh."""

"""Channels in .npz, .npy and .mat files, in and out."""

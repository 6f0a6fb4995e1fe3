"""Reading and writing .npz and .mat files."""

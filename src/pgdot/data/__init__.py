"""Image data as small NumPy arrays: loaded, resized once and cached."""

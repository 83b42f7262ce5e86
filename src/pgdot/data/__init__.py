"""Data as NumPy arrays: images, tables and users' own data sets. Imports no torch of itself."""

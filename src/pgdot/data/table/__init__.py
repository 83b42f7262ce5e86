"""Tables: from a CSV, TSV or NPZ file to standardised samples."""

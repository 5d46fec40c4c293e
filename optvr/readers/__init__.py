"""Users' files to Arrow. Start at `read.py`. Text stays text here, and `core.columns` types it."""

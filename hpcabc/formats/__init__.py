"""Users' text and binary files, in and out."""

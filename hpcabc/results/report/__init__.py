"""report.html, one page that needs no network and no other file; and the files for a paper beside it."""

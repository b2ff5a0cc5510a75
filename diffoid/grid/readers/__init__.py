"""One reader for each feeder format; each returns a Circuit."""

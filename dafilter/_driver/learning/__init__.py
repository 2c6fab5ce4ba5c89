"""What is learned before a run, from passes of its filter over the record."""

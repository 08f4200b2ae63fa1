"""Reading text files in blocks of lines."""

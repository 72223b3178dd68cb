"""Each command reads its files, claims those that it will write, calls the library and prints."""

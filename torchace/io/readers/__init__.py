"""One reader for each format of structures. `table.py` says which file goes to which."""

"""Step 2: which columns hold the id, the time, the position and the flags. Start at `find.find_fixes`."""

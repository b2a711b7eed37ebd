"""Step 3: cells become seconds, and degrees or metres. `interpret.interpret` is the entry point."""

"""Step 4: rows become sorted tracks, and each dropped row is counted under a reason. Start at `steps.clean`."""

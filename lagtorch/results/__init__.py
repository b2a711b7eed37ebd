"""The store of results, and the leaderboards made from it."""

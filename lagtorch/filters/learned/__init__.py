"""Models learned from tracks, and the filters that use them."""

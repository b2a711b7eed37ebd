"""Planning a deployment: simulated drifters in a user's own gridded field.

`release` says where and when they start, `twin` carries them and writes their tracks with the truth, and `score`
measures how well a map from those tracks recovers it.
"""

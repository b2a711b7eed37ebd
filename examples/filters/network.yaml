# A small convolutional network that corrects one state. Train it first, as examples/network.py says.
network:
  _target_: network.Network
  weights: null

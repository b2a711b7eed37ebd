# A small convolutional network on the latest fixes. Train it first: python examples/network.py
network:
  _target_: network.NetworkFilter
  weights: network.pt

_target_: flipping_jet.FlippingJet
dt: 0.01
duration: 100
tracer_noise: 0.25
sigma: 0.7

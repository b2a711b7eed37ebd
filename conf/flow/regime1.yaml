# A zonal current and six waves over a ridge, with nearly Gaussian statistics.
_target_: lagtorch.flows.topographic.TopographicModel
dt: 0.001
duration: 400
tracer_noise: 0.25
modes: 6
damping: 0.0125
beta: 2.0
topography: [1.0, 0.5]  # H_1, H_2, with h_k = H_k (1 - i) / 2
phases: [4.0, 1.7, 0.3, 5.5]  # of the topography's modes 3, 4, ...; one is needed for each
noise_u: 0.35355339059327373  # 1 / (2 sqrt 2)
noise_large: [0.7071067811865475, 0.35355339059327373]  # of modes 1 and 2
noise_small: 0.7071067811865475  # mode k >= 3 has this / k^2

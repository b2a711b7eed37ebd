# Two-layer quasi-geostrophic turbulence with 3,696 unknowns. The tracers see the upper layer alone.
_target_: lagtorch.flows.quasigeostrophic.QuasiGeostrophicModel
dt: 0.005
duration: 12
tracer_noise: 0.1
fix_interval: 0.04
fix_error: 0.01
max_wavenumber: 21  # K: products are formed on 64 x 64 points
deformation_wavenumber: 10.0  # kd
shear: 1.0  # U: the upper layer moves at U and the lower at -U
beta: 22.0
drag: 9.0  # r, on the lower layer
viscosity: 1.0e-9  # nu
viscosity_order: 4  # the viscosity damps a mode at the rate nu |k|^8
topography: 40.0  # H, with h = H (cos x + 2 cos 2y)
initial_spread: 10.0  # of the white field of potential vorticity that a run starts from
spin_up: 10.0
tracer_direction: 1  # -1 moves the tracers against the flow
# The model that filters get. null means the truth's own value.
coarse_wavenumber: null
coarse_viscosity: null
coarse_dt: null

method: analytic-fov

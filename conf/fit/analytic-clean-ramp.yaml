method: analytic-clean-ramp
